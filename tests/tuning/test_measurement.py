import math

import pytest
from tuning.tuning_cases import bowl, state

from torch_slba.tuning.measurement import average
from torch_slba.tuning.state import TunerState


@pytest.mark.parametrize("modes", [1, 2, 7, 31])
def test_a_loop_measures_the_gradient_s_norm_and_the_hessian_s_trace(modes):
    measured = bowl(slope=5, trace=-7, radius=0.1, modes=modes)
    assert measured.slope == pytest.approx(5)
    assert measured.curvature == pytest.approx(-7)


def test_the_first_measurement_is_the_whole_average():
    new = average(TunerState.start(1), bowl(slope=5, trace=-7))
    assert (new.slope, new.curvature, new.trace) == pytest.approx((5, -7, 7))


def test_a_later_one_is_a_tenth_of_it():
    new = average(state(), bowl(slope=4, trace=-14))
    assert new.slope == pytest.approx(math.sqrt(0.9 * 2**2 + 0.1 * 4**2))
    assert new.curvature == pytest.approx(0.9 * 14 - 0.1 * 14)
    assert new.trace == pytest.approx(14)


@pytest.mark.parametrize(("radius", "weight"), [(0.02, 9 / 4 + 1), (0.005, 9 + 1)])
def test_only_a_longer_radius_discounts_the_past(radius, weight):
    assert average(state(), bowl(radius=radius)).weight == pytest.approx(weight)


@pytest.mark.parametrize(
    ("before", "repeat", "after"),
    [(0, 2.6, 0.4), (0.2, 3.4, 0.3), (0.2, None, 0.2), (0.2, math.nan, 0.2)],
)
def test_noise_is_the_gap_between_two_evaluations_of_the_centre(before, repeat, after):
    new = average(state(evaluation_noise=before), bowl(repeat=repeat))
    assert new.evaluation_noise == pytest.approx(after)


@pytest.mark.parametrize("trace", [14, -14])
@pytest.mark.parametrize(("roundings", "share"), [(2.3, 0), (2.5, 1)])
def test_a_trace_within_the_losses_rounding_counts_as_zero(trace, roundings, share):
    mean_change = 14 * 0.01**2 / 2
    measured = bowl(trace=trace, loss=-3, epsilon=mean_change / roundings / 3)
    new = average(TunerState.start(1), measured)
    assert (new.curvature, new.trace) == pytest.approx((share * trace, share * 14))
