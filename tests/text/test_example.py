"""examples/finetune_text.py."""

import finetune_text
import pytest
import torch
from finetune_text import parse_options, run

from torch_slba import load_rotations
from torch_slba.text.errors import InputError
from torch_slba.text.evaluation import evaluate
from torch_slba.text.scorers import load_scorer
from torch_slba.text.task import load_task


def options_for(folders, kind, output, *more):
    arguments = [folders / "data.csv", "--model", folders / kind, "--output", output, *more]
    return parse_options(list(map(str, arguments)))


def test_the_example_learns_and_saves_what_it_learnt(folders, tmp_path, kind, capsys):
    data, output = folders / "data.csv", tmp_path / "r.safetensors"
    options = options_for(folders, kind, output, "--evaluations", 400, "--held-out", data)
    before, after = run(options)[str(data)]
    assert after[0] < 0.8 * before[0]
    assert f"{before[0]:.3f} | {after[0]:.3f}" in capsys.readouterr().out

    task = load_task(options)
    load_rotations(task.scorer.model, output)
    assert evaluate(task.scorer, task.held_out, 16)[str(data)] == pytest.approx(after)


def test_a_fifth_is_held_out_by_default_and_curves_are_written(folders, tmp_path, capsys):
    more = ["--evaluations", 30, "--short", 2, "--log-dir", tmp_path / "log"]
    results = run(options_for(folders, "encoder", tmp_path / "r", *more))
    assert list(results) == ["held out", "at most 2 tokens"]
    assert "| held out | 12 |" in capsys.readouterr().out
    assert any((tmp_path / "log").iterdir())


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["--prompt", "fine=good"], "not LABEL=WORDS"),
        (["--prompt", "good=a sun", "bad=a rain"], "same token"),
        (["--template", "It was"], "must contain {text}"),
        (["--targets", "query"], "Give --targets from.*c_attn"),
        (["--block-size", 5], "does not divide"),
        (["--device", "gpu"], "--device gpu cannot be used"),
        (["--short", 1], "Raise --short"),
        (["--held-out", "absent.csv"], "absent.csv: No such file"),
    ],
)
def test_a_wrong_option_is_explained_before_training(folders, tmp_path, arguments, message):
    with pytest.raises(InputError, match=message):
        run(options_for(folders, "causal", tmp_path / "r", *arguments))
    assert not any(tmp_path.iterdir())


def test_the_data_is_never_overwritten(folders):
    data = folders / "data.csv"
    content = data.read_bytes()
    with pytest.raises(InputError, match="overwrite the data"):
        run(options_for(folders, "encoder", data))
    assert data.read_bytes() == content


def test_ctrl_c_saves_what_was_learnt(folders, tmp_path, monkeypatch):
    calls, batch_losses = iter(range(40)), finetune_text.batch_losses

    def interrupted(*arguments):
        if next(calls, None) is None:
            raise KeyboardInterrupt
        return batch_losses(*arguments)

    monkeypatch.setattr(finetune_text, "batch_losses", interrupted)
    run(options_for(folders, "encoder", tmp_path / "r"))
    scorer = load_scorer(str(folders / "encoder"), ["bad", "good"], None, "cpu")
    assert (load_rotations(scorer.model, tmp_path / "r")[0] - torch.eye(16)).abs().max() > 1e-3
