"""A policy that acts in a simulator gets long steps, and no other model does."""

import copy

import numpy as np
import pytest
import torch
from torch import nn

from torch_slba import AdaptiveSLBA, LayerwiseSLBA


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


@pytest.fixture(params=[LayerwiseSLBA, AdaptiveSLBA])
def kind(request):
    return request.param


def build(kind, model=None, **settings):
    torch.manual_seed(0)
    model = model or nn.Sequential(nn.Linear(2, 8), nn.Tanh(), nn.Linear(8, 1), nn.Flatten(0))
    return model, kind(model if kind is LayerwiseSLBA else model.parameters(), **settings)


def train(model, optimizer, simulator, steps):
    reduce = torch.clone if isinstance(optimizer, LayerwiseSLBA) else torch.mean
    for start in 2 * torch.rand(steps, 8, generator=torch.Generator().manual_seed(0)) - 1:
        optimizer.step(lambda start=start: reduce(simulator(model, start)))
    return optimizer.report()


@pytest.mark.parametrize("simulator", [mountain_car, through_numpy])
def test_bounded_actions_in_a_closed_loop_get_a_wide_dither(kind, simulator):
    assert train(*build(kind), simulator, 1).radius == pytest.approx(0.3)


@pytest.mark.parametrize("simulator", [fitted_force, open_loop, refusing_wild_actions])
def test_other_loops_keep_a_narrow_one(kind, simulator):
    assert train(*build(kind), simulator, 1).radius <= 0.01


def test_a_sampler_keeps_a_narrow_one(kind):
    assert train(*build(kind, kappa=10.0), mountain_car, 1).radius <= 0.01


def test_a_policy_resumes_exactly(kind):
    model, optimizer = build(kind)
    train(model, optimizer, mountain_car, 2)
    twin, resumed = build(kind, copy.deepcopy(model))
    resumed.load_state_dict(optimizer.state_dict())
    assert (
        train(twin, resumed, mountain_car, 3).loss == train(model, optimizer, mountain_car, 3).loss
    )


def test_a_car_learns_to_take_a_run_up(kind):
    """It does better than a rule that always pushes in the direction of motion."""
    (model, optimizer), starts = build(kind), torch.linspace(-1, 1, 32)
    train(model, optimizer, mountain_car, 40)
    pumping = mountain_car(lambda seen: 99 * seen[:, 1], starts).mean()
    with torch.no_grad():
        assert mountain_car(model, starts).mean() < pumping
