"""Shorter steps while the loss is behind its record."""

from functools import reduce

import pytest
import torch
from layerwise.layerwise_cases import mlp, squared_errors
from torch.nn import functional as F

from torch_slba import LayerwiseSLBA
from torch_slba.layerwise.length.progress import Progress


def after(losses):
    return reduce(Progress.updated, losses, Progress())


@pytest.mark.parametrize("losses", [[], [3.0], 30 * [3.0], range(30, 0, -1)])
def test_a_loss_that_never_rises_keeps_the_whole_step(losses):
    assert after(losses).damping(maximize=False) == 1


@pytest.mark.parametrize("sign", [1, -1])
def test_a_loss_that_keeps_rising_shortens_the_written_move(sign):
    def last_move(rise):
        torch.manual_seed(0)
        model = mlp(4, 8, 2)
        optimizer = LayerwiseSLBA(model, lr=0.01, seed=0, maximize=sign < 0)
        for step, inputs in enumerate(torch.randn(8, 32, 4)):
            closure = squared_errors(model, inputs, inputs[:, :2])
            optimizer.step(lambda own=closure, step=step: sign * (own() + rise * step))
        return optimizer.report().move

    # A constant that is added to all losses changes nothing else.
    assert last_move(0.2) < last_move(-0.2) / 2


def test_harder_data_slows_the_steps_by_at_most_four_and_not_for_ever():
    def damping(steps):
        losses = [level + (-1) ** k / 10 for k, level in enumerate(50 * [1] + steps * [2])]
        return after(losses).damping(maximize=False)

    assert damping(60) == 0.25
    assert damping(600) > 0.9


def test_many_classes_at_a_constant_rate_do_not_run_away():
    # Noise widens the losses' spread, and a wider spread would lengthen the steps.
    model, mixing = mlp(32, 128, 50), torch.randn(32, 50)
    model[1] = torch.nn.ReLU()

    def closures(size=32):
        inputs = torch.randn(size, 32)
        return lambda: F.cross_entropy(model(inputs), (inputs @ mixing).argmax(1), reduction="none")

    held_out, optimizer = closures(2000), LayerwiseSLBA(model, seed=0)
    before = held_out().mean()
    for _ in range(150):
        optimizer.step(closures())
    assert held_out().mean() < before
