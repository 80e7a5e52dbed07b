"""The examples on the digits task, run as scripts."""

import re

from processes import ROOT, run_python, torchrun


def accuracies(output):
    return [float(percent) for percent in re.findall(r"([\d.]+)%", output)]


def test_accuracy_rises_when_it_is_the_loss():
    output = run_python(ROOT / "examples/optimize_accuracy.py", "--steps", 400)
    before, after = accuracies(output)
    assert after > before + 20


def test_two_ranks_train_together():
    before, after = accuracies(torchrun(ROOT / "examples/distributed_digits.py", "--steps", 200))
    assert after > before + 30
