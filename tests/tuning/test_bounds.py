"""Each bound, by what a step of that size does on a bowl with slope 2 and trace 14."""

import math

import numpy as np
import pytest
from tuning.tuning_cases import LIMITS, MODES, bowl, losses, state

from torch_slba.tuning import bounds, tuner

pytestmark = pytest.mark.filterwarnings("ignore:.*(divide|overflow):RuntimeWarning")

#: The time step that lands on the bottom of the bowl.
NEWTON = MODES / 14
BATCHES = {"noisiness": 1, "fluctuation": 0.1}


def first_order_fall(time_step):
    return time_step * 2**2


def second_order_rise(time_step):
    return 14 / MODES * (time_step * 2) ** 2 / 2


@pytest.mark.parametrize(
    ("figures", "length"),
    [
        ({}, 1.3),
        ({"stiffness": 2}, 0.65),
        ({"curvature": 0}, 1.3),
        ({"moves": 0}, 0.15),
        ({"moves": 2}, 0.6),
        ({"moves": 10**6}, 1.3),
    ],
)
def test_the_curvature_bound_is_a_multiple_of_newton_s_step(figures, length):
    bound = bounds.curvature_bound(state(**figures), bowl(), LIMITS)
    assert bound == pytest.approx(length * NEWTON)


def test_the_move_bound_moves_a_coordinate_by_lr_on_this_step_s_slope():
    bound = bounds.move_bound(state(), bowl(slope=50), LIMITS)
    assert bound * 50 / math.sqrt(MODES) == pytest.approx(0.03)


@pytest.mark.parametrize(
    ("figures", "kappa", "fall"),
    [
        ({}, math.inf, 0.07),
        ({"noisiness": 1.4}, math.inf, 0.07),
        ({"noisiness": 0.25}, math.inf, 0.28),
        ({"noisiness": 0}, math.inf, math.inf),
        ({"roughness": 0.025}, math.inf, 0.14),
        ({"roughness": 0.06}, math.inf, math.inf),
        ({"noisy_moves": 600}, math.inf, 0.035),
        ({"evaluation_noise": 0.5}, math.inf, 0.57),
        ({}, 7.0, 1.07),
    ],
)
def test_the_batch_bound_limits_the_fall_on_the_step_s_own_batch(figures, kappa, fall):
    limits = LIMITS._replace(kappa=kappa)
    bound = bounds.batch_bound(state(**BATCHES | figures), bowl(slope=9), limits)
    assert first_order_fall(bound) == pytest.approx(fall)


@pytest.mark.parametrize(
    ("figures", "kappa", "rise"),
    [
        pytest.param({}, math.inf, 0.1 / 50, id="no progress"),
        pytest.param({"curvature": 0}, math.inf, 0.1 / 50, id="a trace of either sign"),
        pytest.param({"noisy_moves": 450}, math.inf, 0.1 / 500, id="later"),
        pytest.param({"recent_loss": 2.8}, math.inf, 2.1 / 50, id="progress"),
        pytest.param({"recent_loss": 3.005}, math.inf, 0.05 / 50, id="a small rise"),
        pytest.param({"recent_loss": 3.05}, math.inf, 0.01 / 50, id="a large rise"),
        pytest.param({"noisiness": 0}, math.inf, math.inf, id="an exact loss"),
        pytest.param({}, 7.0, 0.1 / 50 + 1, id="thermal noise"),
    ],
)
def test_the_diffusion_bound_limits_the_rise_from_curvature(figures, kappa, rise):
    limits = LIMITS._replace(kappa=kappa)
    bound = bounds.diffusion_bound(state(**BATCHES | figures), bowl(slope=9), limits)
    assert second_order_rise(bound) == pytest.approx(rise)


@pytest.mark.parametrize("bound", [bounds.curvature_bound, bounds.diffusion_bound])
@pytest.mark.parametrize(("trace", "assumed"), [(0, 48), (14, 48), (50, 50)])
def test_the_bounds_assume_the_trace_that_rounding_could_hide(bound, trace, assumed):
    # 2 × 2.4 roundings of 0.001, over a radius of 0.01 squared, is 48.
    found = bound(state(**BATCHES, curvature_square=trace**2), bowl(epsilon=0.001 / 3), LIMITS)
    exact = bound(state(**BATCHES, curvature_square=assumed**2), bowl(), LIMITS)
    assert found == pytest.approx(exact)


@pytest.mark.parametrize(
    ("excess", "length"), [(0.5, 0.1), (1, 0.1), (6, 0.6), (math.inf, math.inf)]
)
def test_the_sampling_bound_lifts_above_the_gibbs_law(excess, length):
    # Under exp(−2κ loss), the mean of slope² is trace / 2κ.
    limits = LIMITS._replace(kappa=excess * 14 / (2 * 2**2), peak_lr=1.0)
    assert bounds.sampling_bound(state(), bowl(), limits) == pytest.approx(length * NEWTON)


def test_on_a_plateau_thermal_noise_moves_ten_times_lr():
    plateau = state(slope=0, curvature=0, curvature_square=0)
    new = tuner.update(plateau, losses(3, [3] * 8), LIMITS._replace(kappa=5.0))
    assert np.sqrt(new.time_step / 5) == pytest.approx(10 * 0.03)


def test_on_a_plateau_without_thermal_noise_nothing_moves():
    plateau = state(slope=0, curvature=0, curvature_square=0)
    assert tuner.update(plateau, losses(3, [3] * 8), LIMITS).time_step == 0


@pytest.mark.parametrize(
    ("name", "figures", "settings"),
    [
        ("curvature_bound", {}, {}),
        ("move_bound", {}, {"peak_lr": 0.03}),
        ("batch_bound", BATCHES | {"mean_loss": 9}, {}),
        ("diffusion_bound", BATCHES | {"noisy_moves": 500, "fluctuation": 1}, {}),
        ("sampling_bound", {}, {"kappa": 1.0}),
    ],
)
def test_the_least_bound_decides_and_a_schedule_scales_it(name, figures, settings):
    limits = LIMITS._replace(**{"peak_lr": 10.0, "schedule": 0.5} | settings)
    new = tuner.update(state(**figures), bowl(), limits)
    assert new.time_step == pytest.approx(0.5 * getattr(bounds, name)(new, bowl(), limits))
    assert new.predicted_fall == pytest.approx(first_order_fall(new.time_step))


def test_a_loss_that_is_not_finite_halves_the_radius_and_teaches_nothing():
    old = state(predicted_fall=1, time_step=1)
    new = tuner.update(old, losses(1, [math.nan, *range(7)]), LIMITS)
    assert new.save() == old.save() | {
        "predicted_fall": [0],
        "time_step": [0],
        "next_radius": [0.005],
    }
