"""A policy that acts in a simulator gets long steps, and no other model does."""

import numpy as np
import pytest
import torch
from torch import nn

from torch_slba import LayerwiseSLBA


def mountain_car(act, start):
    """The motor is too weak to climb without a run-up, so pushing forwards is a local optimum."""
    place, speed, heights = start / 10 - 0.5, 0 * start, 0
    for _ in range(16):
        push = act(torch.stack([place, 15 * speed], 1)).clamp(-1, 1)
        speed = (speed + 0.01 * push - 0.0175 * (3 * place).cos()).clamp(-0.07, 0.07)
        place = (place + 7 * speed).clamp(-1.2, 0.6)
        heights = heights + (3 * place).sin()
    return -heights


def through_numpy(act, start):
    return mountain_car(lambda seen: torch.from_numpy(np.asarray(act(seen))), start)


def fitted_force(act, start):
    place, errors = start, 0
    for tick in range(1, 9):
        place = place + 0.3 * act(torch.stack([place, start], 1))
        errors = errors + (place - start * 0.8**tick) ** 2
    return errors


def open_loop(act, start):
    return sum(act(torch.stack([start, start + tick], 1)).tanh() for tick in range(8))


def refusing_wild_actions(act, start):
    def checked(seen):
        if (action := act(seen)).abs().max() > 3:
            raise ValueError("out of range")
        return action

    return mountain_car(checked, start)


def train(simulator, steps, seed=0, **settings):
    torch.manual_seed(seed)
    model = nn.Sequential(nn.Linear(2, 8), nn.Tanh(), nn.Linear(8, 1), nn.Flatten(0))
    optimizer = LayerwiseSLBA(model, **settings)
    schedule = torch.optim.lr_scheduler.LinearLR(optimizer, 1, 0, steps)
    for start in 2 * torch.rand(steps, 8) - 1:
        optimizer.step(lambda start=start: simulator(model, start))
        schedule.step()
    return optimizer


@pytest.mark.parametrize("simulator", [mountain_car, through_numpy])
def test_bounded_actions_in_a_closed_loop_get_a_wide_dither(simulator):
    assert train(simulator, 1).report().radius == 0.3


@pytest.mark.parametrize("simulator", [fitted_force, open_loop, refusing_wild_actions])
def test_other_loops_keep_a_narrow_one(simulator):
    assert train(simulator, 1).report().radius <= 0.01


def test_a_sampler_keeps_a_narrow_one():
    assert train(mountain_car, 1, kappa=10.0).report().radius <= 0.01


def test_a_car_learns_to_take_a_run_up():
    starts = torch.linspace(-1, 1, 32)
    pumping = mountain_car(lambda seen: 99 * seen[:, 1], starts).mean()
    with torch.no_grad():
        assert mountain_car(train(mountain_car, 40).model, starts).mean() < pumping
