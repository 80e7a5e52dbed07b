"""The default bowl has slope / trace = 1/7, so the radius aims at 1/14."""

import numpy as np
import pytest
from tuning.tuning_cases import bowl, losses, state

from torch_slba.tuning.radius import current_radius, next_radius

AIM = 1 / 14


def growth(measured, lr=1.0, last_loss=-1.0, **figures):
    radius = next_radius(state(**figures), measured, np.array([last_loss]), lr)
    return (radius / measured.radius).item()


@pytest.mark.parametrize(
    ("wanted", "resolution", "radius"),
    [(0, 0, 0.02), (0.5, 0, 0.5), (1e-9, 1e-7, 2e-7), (1e-99, 0, 2e-14)],
)
def test_the_radius_starts_small_and_stays_above_the_parameters_rounding(
    wanted, resolution, radius
):
    found = current_radius(state(next_radius=wanted), 2.0, np.array([resolution]))
    assert found == pytest.approx(radius, abs=0)


@pytest.mark.parametrize(("ratio", "factor"), [(1, 1), (2.25, 1 / 1.5), (100, 0.5), (0.01, 2)])
@pytest.mark.parametrize("curvature", [14, -14])
def test_it_goes_half_way_to_its_aim_and_at_most_doubles(ratio, factor, curvature):
    assert growth(bowl(radius=ratio * AIM), curvature=curvature) == pytest.approx(factor)


def test_it_aims_no_higher_than_lr():
    assert growth(bowl(radius=0.01), lr=0.01) == pytest.approx(1)


def test_a_trace_of_unsteady_sign_widens_it():
    assert growth(bowl(radius=AIM), curvature_square=2.25 * 14**2) == pytest.approx(1.5)


@pytest.mark.parametrize(("ratio", "factor"), [(2.3, 1.3), (2.5, 1)])
def test_it_grows_until_the_probes_stand_out_from_noise_and_rounding(ratio, factor):
    noise = 2 * AIM / ratio
    assert growth(bowl(radius=AIM), evaluation_noise=noise) == pytest.approx(factor)
    assert growth(bowl(radius=AIM, loss=-3, epsilon=noise / 3)) == pytest.approx(factor)


@pytest.mark.parametrize(
    ("probes", "last_loss", "factor"),
    [
        pytest.param([3, 4, 5, 6], 9, 1.3, id="this centre's value"),
        pytest.param([9, 4, 5, 6], 9, 1.3, id="the last centre's value"),
        pytest.param([4, 4, 5, 5], 9, 0.5, id="ties by symmetry"),
        pytest.param([3, 3, 3, 3], 9, 4, id="a plateau"),
    ],
)
def test_it_grows_on_a_stepped_loss(probes, last_loss, factor):
    assert growth(losses(3, probes, radius=1.0), last_loss=last_loss) == pytest.approx(factor)


def test_on_a_plateau_it_stops_at_thirty_times_lr():
    assert growth(losses(3, [3] * 8, radius=20.0)) == pytest.approx(1.5)
