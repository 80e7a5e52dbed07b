import itertools
from functools import partial

import cost_cases
import finetuning_cost
import pytest
import torch
from cost_cases import Way
from transformers import BertConfig, BertModel, GPT2Config, GPT2LMHeadModel

SIZE = {"vocab_size": 16, "hidden_size": 16, "num_attention_heads": 2, "num_hidden_layers": 1}


@pytest.fixture
def in_this_process(monkeypatch):
    monkeypatch.setattr(finetuning_cost, "in_fresh_process", lambda call, *given: call(*given))


def rows_of(capsys, *arguments):
    finetuning_cost.main([str(argument) for argument in arguments])
    lines = [line for line in capsys.readouterr().out.splitlines() if line.startswith("|")]
    return [line.strip("| ").split(" | ") for line in lines[2:]]


@pytest.mark.parametrize(
    "more", [["--memory-repeats", 1], ["--memory-repeats", 0, "--memory-head"]]
)
def test_the_memory_table_has_a_row_for_each_way(in_this_process, tmp_path, capsys, more):
    GPT2LMHeadModel(GPT2Config(**SIZE)).save_pretrained(tmp_path)
    sizes = ["--memory-batch", 3, "--memory-length", 4, "--memory-steps", 1]
    rows = rows_of(capsys, "--only", "memory", "--memory-model", tmp_path, *sizes, *more)
    assert [row[0] for row in rows] == ["Inference", *cost_cases.GPT2_WAYS]
    assert rows[0][2::2] == ["1.00×"] * (1 + more[1])


def test_inference_makes_as_many_passes_as_the_optimizer(in_this_process):
    build = partial(cost_cases.stack, 4, 1, 2, torch.float32)
    peaks = finetuning_cost.compare_peaks(build, {"ours": Way("AdaptiveSLBA"), "": Way("SGD")}, 2)
    assert peaks["Inference"].passes == peaks["ours"].passes > peaks[""].passes == 2


def test_the_stack_table_sets_the_extra_memory_against_the_weights(monkeypatch, capsys):
    def pretend(call, build, way, steps):
        return call(build, way, steps)._replace(mib=103 if way else 100, weights_mib=12)

    monkeypatch.setattr(finetuning_cost, "in_fresh_process", pretend)
    rows = rows_of(capsys, "--only", "stack", "--stack-width", 8, "--ways", "layerwise")
    assert [row[1:] for row in rows] == [
        ["12 MiB of float32", "3", "25%"],
        ["12 MiB of bfloat16", "3", "25%"],
    ]


def test_the_optimizers_share_is_all_but_its_plain_passes(
    in_this_process, tmp_path, monkeypatch, capsys
):
    BertModel(BertConfig(**SIZE, intermediate_size=16)).save_pretrained(tmp_path)
    # Two passes take two seconds on this clock, and a step takes a hundred.
    ticks = itertools.accumulate(itertools.cycle([0, 2, 100]))
    monkeypatch.setattr(finetuning_cost.time, "thread_time", partial(next, ticks))
    rows = rows_of(capsys, "--only", "time", "--time-model", tmp_path, "--time-steps", 1)
    assert [row[0] for row in rows] == list(cost_cases.BERT_WAYS)
    assert all(row[4] == f"{100 - float(row[2]):.0f}%" for row in rows)


def test_half_precision_learns_the_digits_about_as_well_as_float32():
    single, *halves = (
        finetuning_cost.digits_loss(False, dtype, seed=0, steps=40)
        for dtype in (torch.float32, torch.bfloat16, torch.float16)
    )
    assert single < 1
    assert max(halves) < 1.25 * single
