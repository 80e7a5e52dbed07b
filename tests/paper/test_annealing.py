"""The schedules for κ."""

import io
import math

import pytest
import torch

from torch_slba import SLBA, AdaptiveSLBA
from torch_slba.annealing import GeometricKappa, LogarithmicKappa

SCHEDULES = {
    "geometric": (lambda opt, **more: GeometricKappa(opt, 1.5, **more), lambda t: 1.5**t),
    "logarithmic": (
        lambda opt, **more: LogarithmicKappa(opt, 2.0, **more),
        lambda t: math.log(math.e + t / 2),
    ),
}
both_schedules = pytest.mark.parametrize(("make", "factor"), SCHEDULES.values(), ids=SCHEDULES)


def build(method=SLBA, kappas=(2.0,)):
    groups = [{"params": [torch.nn.Parameter(torch.ones(3))], "kappa": kappa} for kappa in kappas]
    return method(groups, lr=0.01, seed=0)


def advance(optimizer, *schedules, steps):
    parameters = [group["params"][0] for group in optimizer.param_groups]
    for _ in range(steps):
        optimizer.step(lambda: sum(each.square().sum() for each in parameters))
        for schedule in schedules:
            schedule.step()


@both_schedules
@pytest.mark.parametrize("method", [SLBA, AdaptiveSLBA])
def test_each_group_follows_the_formula_beside_an_lr_scheduler(method, make, factor):
    optimizer = build(method, (2.0, 5.0, math.inf))
    schedule, decay = make(optimizer), torch.optim.lr_scheduler.ExponentialLR(optimizer, 0.5)
    assert (schedule.last_epoch, schedule.get_last_kappa()) == (0, [2.0, 5.0, math.inf])
    advance(optimizer, schedule, decay, steps=4)
    assert schedule.last_epoch == 4
    assert schedule.get_last_kappa() == pytest.approx([2 * factor(4), 5 * factor(4), math.inf])
    assert optimizer.report().kappa == pytest.approx((2 * factor(3), 5 * factor(3), math.inf))
    assert decay.get_last_lr() == pytest.approx([0.01 / 16] * 3)


@both_schedules
@pytest.mark.parametrize("order", ["schedule first", "optimizer first", "last_epoch"])
def test_resuming_continues_bit_for_bit(make, factor, order):
    optimizer, file = build(), io.BytesIO()
    schedule, point = make(optimizer), optimizer.param_groups[0]["params"][0]
    advance(optimizer, schedule, steps=3)
    torch.save([point.detach(), optimizer.state_dict(), schedule.state_dict()], file)
    advance(optimizer, schedule, steps=3)

    file.seek(0)
    weights, optimizer_state, schedule_state = torch.load(file, weights_only=True)
    resumed = build()
    resumed.param_groups[0]["params"][0].data.copy_(weights)
    if order == "schedule first":
        schedule = make(resumed)
    resumed.load_state_dict(optimizer_state)
    if order == "last_epoch":
        schedule = make(resumed, last_epoch=2)
    else:
        schedule = make(resumed) if order == "optimizer first" else schedule
        schedule.load_state_dict(schedule_state)
    advance(resumed, schedule, steps=3)
    assert torch.equal(resumed.param_groups[0]["params"][0], point)


def test_format_version_1_loads_and_other_states_change_nothing():
    saved = {
        "gamma": 2.0,
        "max_kappa": 99.0,
        "base_kappas": [3.0],
        "last_epoch": 2,
        "format_version": 1,
    }
    optimizer = build()
    schedule = GeometricKappa(optimizer, 1.1)
    schedule.load_state_dict(saved)
    for state, message in [
        (saved | {"format_version": 2}, "newer"),
        (saved | {"base_kappas": [1.0, 1.0]}, "parameter groups"),
        (LogarithmicKappa(build()).state_dict(), "not the state of a GeometricKappa"),
    ]:
        with pytest.raises(ValueError, match=message):
            schedule.load_state_dict(state)
    assert schedule.state_dict() == saved
    assert optimizer.param_groups[0]["kappa"] == 12


@pytest.mark.parametrize("ceiling", [100.0, math.inf])
def test_a_long_schedule_ends_at_the_ceiling_without_overflow(ceiling):
    schedule = GeometricKappa(build(), 10.0, max_kappa=ceiling)
    for _ in range(400):
        schedule.step()
    assert schedule.get_last_kappa() == [ceiling]


def test_a_group_added_later_joins_the_schedule():
    optimizer = build()
    schedule = GeometricKappa(optimizer, 2.0)
    schedule.step()
    optimizer.add_param_group({"params": [torch.nn.Parameter(torch.ones(1))], "kappa": 3.0})
    schedule.step()
    assert [group["kappa"] for group in optimizer.param_groups] == [8, 12]


def test_bad_settings_name_the_cure():
    with pytest.raises(ValueError, match="cooling raises it"):
        GeometricKappa(build(), 0.99)
    with pytest.raises(ValueError, match="timescale"):
        LogarithmicKappa(build(), 0)
    with pytest.raises(ValueError, match="max_kappa"):
        LogarithmicKappa(build(), max_kappa=0)
    with pytest.raises(ValueError, match="starting value"):
        LogarithmicKappa(build(kappas=[math.inf]))
    with pytest.raises(KeyError, match="initial_kappa"):
        LogarithmicKappa(build(), last_epoch=3)
    with pytest.raises(TypeError, match="SGD has no kappa"):
        LogarithmicKappa(torch.optim.SGD([torch.nn.Parameter(torch.ones(1))]))
