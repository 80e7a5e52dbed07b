import itertools
from functools import partial

import pytest
import torch
from reports import outcome, reported
from transformers import BertConfig, BertModel, GPT2Config, GPT2LMHeadModel

from examples.benchmarks.cost import accelerator, cases, guided, measure, suites
from examples.benchmarks.problems.base import Task
from examples.benchmarks.store import Run
from examples.benchmarks.study import Outcome
from examples.benchmarks.suite import Options
from examples.benchmarks.suites import SUITES

SIZE = {"vocab_size": 16, "hidden_size": 16, "num_attention_heads": 2, "num_hidden_layers": 1}


@pytest.fixture
def gpt2(tmp_path):
    GPT2LMHeadModel(GPT2Config(**SIZE)).save_pretrained(tmp_path)
    return str(tmp_path)


def measured_here(name, options, monkeypatch):
    """The suite's outcomes, with no process for each."""
    monkeypatch.setattr(suites, "in_new_interpreter", lambda call, *_: call())
    rows = {}
    for study in SUITES[name].studies(options):
        result = vars(study.first) | study.measure(study.first)
        rows.setdefault(study.first.problem, {})[study.first.method] = Outcome([result])
    return rows


def test_the_memory_table_has_a_row_for_each_way(gpt2, monkeypatch):
    rows = measured_here("memory", Options(batch=3, length=4, steps=1, model=gpt2), monkeypatch)
    table = reported(SUITES["memory"], rows)
    for name in ("gpt2_with_head", "gpt2_without_head"):
        assert [way for problem, way in table if problem == name] == ["inference", *cases.GPT2_WAYS]
        assert table[name, "inference"]["Against inference"] == "1.00×"


def test_checkpointed_lora_runs_each_block_twice_and_has_no_dropout(gpt2):
    model, losses = cases.transformer(gpt2, 2, 4, head=True)
    _, step = cases.GPT2_WAYS["checkpointed_lora"].stepper(model, unguided=False)
    assert torch.equal(losses(), losses())
    calls = []
    model.transformer.h[0].attn.register_forward_pre_hook(lambda *_: calls.append(None))
    step(losses)
    assert len(calls) == 2


def test_the_extra_memory_is_set_against_inference_and_the_weights():
    peaks = {"inference": 100, "layerwise": 103}
    row = {method: outcome(mib=peak, weights_mib=12) for method, peak in peaks.items()}
    line = reported(SUITES["stack"], {"float32": row})["float32", "layerwise"]
    assert [*line.values()][-4:] == ["103", "1.03×", "12", "25%"]


def test_the_optimizers_share_is_all_but_its_plain_passes(tmp_path, monkeypatch):
    BertModel(BertConfig(**SIZE, intermediate_size=16)).save_pretrained(tmp_path)
    options = Options(steps=1, model=str(tmp_path))
    # Two passes take two seconds on this clock, and a step takes a hundred.
    ticks = itertools.accumulate(itertools.cycle([0, 2, 100]))
    monkeypatch.setattr(measure.time, "thread_time", partial(next, ticks))
    table = reported(SUITES["time"], measured_here("time", options, monkeypatch))
    assert len(table) == len(cases.BERT_WAYS)
    for line in table.values():
        assert float(line["Optimizer's share, %"]) == 100 - float(line["Passes a step"])


def test_half_precision_learns_the_digits_about_as_well_as_float32():
    studies = [*SUITES["precision"].studies(Options(steps=40))][:3]
    assert [study.first.method for study in studies] == [f"layerwise_{d}" for d in suites.DTYPES]
    single, *halves = (study.measure(study.first)["loss"] for study in studies)
    assert single < 1
    assert max(halves) < 1.25 * single


def test_a_steps_cost_is_counted_in_passes_over_the_same_batches(monkeypatch):
    model, calls = torch.nn.Linear(2, 1), []

    def closure():
        calls.append(None)
        return model(torch.ones(3, 2))[:, 0]

    def thrice(task, seed, rate):
        return None, lambda closure: [closure() for _ in range(3)]

    monkeypatch.setattr(guided, "clock", lambda: float(len(calls)))
    monkeypatch.setitem(guided.METHODS, "adam", thrice)
    run = Run("guided_cost", "any", "adam", 10)
    result = guided.passes_of_steps(lambda _: Task(model, itertools.repeat(closure)), 1, run)
    assert result == {"first": 3, "early": 3, "mean": 3, "pass_seconds": 1}


def test_both_methods_lower_the_loss_of_the_random_llama(monkeypatch):
    monkeypatch.setattr(accelerator, "in_new_interpreter", lambda call, *_: call())
    options = Options(width=16, depth=1, batch=4, length=4, steps=2)
    results = {study.key[2]: study.measure(study.first) for study in accelerator.studies(options)}
    assert results["inference"]["loss"] > max(results[way]["loss"] for way in ("adam", "layerwise"))
