import math
from dataclasses import replace

import numpy as np
import pytest
from tuning.tuning_cases import LIMITS, MODES, bowl, state

from torch_slba.tuning import tuner
from torch_slba.tuning.progress import review


def after(falls, old):
    """The state after steps that each predicted a fall of 1."""
    for fall in falls:
        old = replace(old, predicted_fall=np.ones(1))
        with np.errstate(divide="ignore", invalid="ignore"):
            old = review(old, bowl(loss=old.last_loss.item() - fall), 1.0)
    return old


@pytest.mark.parametrize(("fall", "missed"), [(-0.1, 1), (0.1, 0), (1.9, 0), (2.1, 1)])
def test_a_rise_or_too_large_a_fall_counts_as_noise(fall, missed):
    new = after([fall], state())
    assert new.noisiness == pytest.approx(missed / 0.7 / 20)
    assert new.fluctuation == pytest.approx(abs(fall) / 20)


@pytest.mark.parametrize(("fall", "missed"), [(-0.4, 1), (-0.3, 0), (2.3, 0), (2.4, 1)])
def test_a_miss_that_roughness_explains_is_not_noise(fall, missed):
    assert (after([fall], state(roughness=0.1)).noisiness > 0) == missed


def test_the_first_moves_are_averaged_evenly():
    new = after([0.5, -1.5, 1], state(moves=0))
    assert (new.moves, new.fluctuation, new.noisiness) == pytest.approx((3, 1, 1 / 3 / 0.7))
    assert new.mean_loss == new.recent_loss == pytest.approx(np.mean([3, 2.5, 4, 3]))


def test_later_the_recent_loss_holds_fewer_steps_than_the_mean():
    new = after([1], state(moves=399))
    assert (3 - new.recent_loss, 3 - new.mean_loss) == pytest.approx((1 / 120, 1 / 401))


@pytest.mark.parametrize(
    ("noisiness", "schedule", "count"), [(1.4, 1, 1), (0.5, 0.5, 1 / 8), (0, 1, 0)]
)
def test_a_move_counts_by_its_noisiness_and_its_squared_schedule(noisiness, schedule, count):
    new = tuner.update(state(noisiness=noisiness), bowl(), LIMITS._replace(schedule=schedule))
    assert new.noisy_moves == pytest.approx(count)
    assert new.moves == 100


@pytest.mark.parametrize(
    ("trace", "noise", "unexplained"), [(14, 0, 0), (20, 0, 6), (-3, 0, 3), (20, 0.1, 0)]
)
def test_roughness_is_the_mean_change_that_the_trace_does_not_explain(trace, noise, unexplained):
    old = state(predicted_fall=1, time_step=1, evaluation_noise=noise)
    new = review(old, bowl(trace=trace, radius=0.1), 1.0)
    assert new.roughness == pytest.approx(unexplained * 0.1**2 / 2 / 20)


def stiffness_after(steps, true_stiffness, noisiness=0):
    """Short steps along a line whose curvature is a multiple of what the trace suggests."""
    time_step, stiffness = 0.1, 1
    fall = time_step * 2**2 - true_stiffness * 14 / MODES * (time_step * 2) ** 2 / 2
    for _ in range(steps):
        old = state(
            time_step=time_step, predicted_fall=0.4, stiffness=stiffness, noisiness=noisiness
        )
        stiffness = review(old, bowl(loss=3 - fall), 1.0).stiffness.item()
    return stiffness


@pytest.mark.parametrize(
    ("true", "found"), [(0.8, 0.8), (2, 2), (0.1, 0.65), (9, 1.3 * math.sqrt(MODES))]
)
def test_the_stiffness_finds_the_curvature_along_the_moves_within_limits(true, found):
    assert stiffness_after(200, true) == pytest.approx(found)


@pytest.mark.parametrize("figures", [{"time_step": 1}, {"predicted_fall": 1}])
def test_a_step_without_a_move_or_a_prediction_says_nothing_of_the_stiffness(figures):
    assert tuner.update(state(**figures), bowl(loss=2), LIMITS).stiffness == 1


def test_one_fall_changes_the_stiffness_little_and_a_noisy_one_not_at_all():
    assert stiffness_after(1, 9) == pytest.approx(1.2)
    assert stiffness_after(20, 2, noisiness=1) == 1


@pytest.mark.parametrize(("level", "restarts"), [(3.25, False), (3.35, True), (1, False)])
def test_a_lasting_rise_beyond_chance_restarts_the_count(level, restarts):
    old = state(fluctuation=1, noisy_moves=90, recent_loss=level, last_loss=level)
    new = tuner.update(old, bowl(loss=level), LIMITS)
    assert (new.moves, new.noisy_moves) == ((0, 0) if restarts else (100, 90))
    assert (new.mean_loss == level) == restarts
