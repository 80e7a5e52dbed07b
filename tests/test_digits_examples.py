"""The examples on the digits task, run as scripts."""

import re
import runpy

from processes import ROOT, torchrun


def accuracies(output):
    return [float(percent) for percent in re.findall(r"([\d.]+)%", output)]


def test_accuracy_rises_when_it_is_the_loss(monkeypatch, capsys):
    monkeypatch.setattr("sys.argv", ["optimize_accuracy.py", "--steps", "400"])
    runpy.run_module("optimize_accuracy", run_name="__main__")
    before, after = accuracies(capsys.readouterr().out)
    assert after > before + 20


def test_two_ranks_train_together():
    before, after = accuracies(torchrun(ROOT / "examples/distributed_digits.py", "--steps", 200))
    assert after > before + 30
