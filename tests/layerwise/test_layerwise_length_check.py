"""Measured losses lengthen and shorten the step, and balance the layers."""

import io
import math
from copy import deepcopy

import numpy as np
import pytest
import torch
from layerwise.layerwise_cases import mlp, rippled_errors, saved, squared_errors

from torch_slba import LayerwiseSLBA
from torch_slba.layerwise.contracts.parameters import USUAL_LR
from torch_slba.layerwise.length.check import LengthCheck
from torch_slba.layerwise.length.parabolas import Parabolas

LENGTH = 0.01


def parabolas(bottom, first_example=None):
    """Through each example's losses before the moves, halfway and after them."""
    losses = (np.array([[0], [0.5], [1]]) - bottom) ** 2 * np.linspace(1, 2, 32)
    losses[:, 0] = first_example or losses[:, 0]
    return Parabolas.through(losses[0] - losses[1], losses[2] - losses[1]).from_behind()


@pytest.mark.parametrize(("bottom", "factor"), [(0.2, 0.5), (0.8, 1), (3, 2)])
def test_the_check_finds_the_best_length_and_moves_towards_it(bottom, factor):
    check = LengthCheck().updated(parabolas(bottom), USUAL_LR, LENGTH)
    assert check.ratio == pytest.approx(bottom)
    assert check.factor_on(LENGTH) == factor


def test_it_does_not_undo_a_lower_rate():
    assert LengthCheck().updated(parabolas(3), USUAL_LR / 4, LENGTH).factor == 1


def test_a_factor_does_not_multiply_a_length_that_has_grown():
    check = LengthCheck().updated(parabolas(3), USUAL_LR, LENGTH)
    assert [check.factor_on(k * LENGTH) for k in (0.5, 1.6, 5)] == pytest.approx([2, 1.25, 1])


def test_one_example_does_not_decide():
    assert LengthCheck().updated(parabolas(0.8, (1e12, 0, 1e13)), USUAL_LR, LENGTH).factor == 1


@pytest.mark.parametrize(("bottom", "factor"), [(0.2, 0.5), (3, 2)])
def test_checks_on_two_examples_decide_only_together(bottom, factor):
    check, factors = LengthCheck(), []
    for _ in range(3):
        check = check.updated(
            Parabolas(*(each[:2] for each in parabolas(bottom))), USUAL_LR, LENGTH
        )
        factors.append(check.factor_on(LENGTH))
    assert factors == [1, 1, factor]


def test_a_hint_that_the_steps_are_short_does_not_count_towards_shortening_them():
    short, long = (Parabolas(*(each[:4] for each in parabolas(bottom))) for bottom in (3, 0.2))
    check = LengthCheck().updated(short, USUAL_LR, LENGTH).updated(long, USUAL_LR, LENGTH)
    assert check.factor_on(LENGTH) == 1


def test_lengthened_steps_must_do_better_than_leave_the_loss_as_it_was():
    lengthened = LengthCheck().updated(parabolas(3), USUAL_LR, LENGTH)
    for check in (LengthCheck(), lengthened):
        assert check.updated(parabolas(0.55), USUAL_LR, LENGTH).factor_on(LENGTH) == 1


def fit_through_ripples(optimizer, steps, sign=1):
    for step in steps:
        inputs = torch.randn(32, 4, generator=torch.Generator().manual_seed(step))
        closure = rippled_errors(optimizer.model, inputs)
        loss = optimizer.step(lambda closure=closure: sign * closure())
    return sign * loss


@pytest.mark.parametrize("sign", [1, -1])
def test_steps_that_are_too_short_grow(monkeypatch, sign):
    start = mlp(4, 8, 2)
    checked, unchecked = (LayerwiseSLBA(deepcopy(start), seed=0, maximize=sign < 0) for _ in "ab")
    assert math.isnan(checked.length_ratio)
    fit_through_ripples(checked, range(9), sign)
    assert checked.length_ratio > 1
    loss = fit_through_ripples(checked, range(9, 41), sign)
    monkeypatch.setattr(LengthCheck, "updated", lambda check, *_: check)
    assert loss < fit_through_ripples(unchecked, range(41), sign) / 2


def test_steps_that_are_too_long_shrink(monkeypatch):
    def last_move():
        torch.manual_seed(0)
        model = mlp(4, 8, 2)
        optimizer = LayerwiseSLBA(model, lr=10, seed=0)
        for inputs in torch.randn(41, 32, 4):
            optimizer.step(squared_errors(model, inputs, inputs[:, :2]))
        return optimizer.report().move

    checked = last_move()
    monkeypatch.setattr(LengthCheck, "updated", lambda check, *_: check)
    assert checked < last_move() / 1.5


def test_a_lengthened_run_resumes_to_the_bit():
    optimizer, file = LayerwiseSLBA(mlp(4, 8, 2), seed=0), io.BytesIO()
    fit_through_ripples(optimizer, range(20))
    assert max(scale["boost"] for _, scale in saved(optimizer, "dither", "scales")) > 1
    torch.save(optimizer.state_dict(), file)
    resumed = LayerwiseSLBA(deepcopy(optimizer.model))
    resumed.load_state_dict(torch.load(io.BytesIO(file.getvalue()), weights_only=True))
    assert fit_through_ripples(resumed, range(20, 28)) == fit_through_ripples(
        optimizer, range(20, 28)
    )
    assert resumed.length_ratio == optimizer.length_ratio
