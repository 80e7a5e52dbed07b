"""The rules for a noisy or stepped loss, on loops whose figures are known."""

import numpy as np
import pytest
from tuning.tuning_cases import LIMITS, bowl, losses, state

from torch_slba.dither.fourier import fourier_loop
from torch_slba.tuning import rough, tuner
from torch_slba.tuning.measurement import Measurement
from torch_slba.tuning.state import start_at

GRADIENT = np.array([1.0, -2, 0.5, 3])


def paired(curvatures, radius):
    points = radius * fourier_loop(4, paired=True)
    probes = points @ GRADIENT + np.square(points) @ curvatures / 2
    return Measurement.of(np.zeros(1), None, probes[:, None], np.array([radius]), 0.0, True)


def test_pairs_measure_the_gradient_at_any_radius_and_curvature():
    measured = paired(np.array([900.0, 0, 1, 2]), radius=5.0)
    found = fourier_loop(4, paired=True).T @ measured.probes[:, 0] / (8 * 5.0)
    assert found == pytest.approx(GRADIENT)
    assert measured.slope == pytest.approx(np.linalg.norm(GRADIENT))
    assert measured.curvature == pytest.approx(903)


def test_the_radius_rests_where_the_rise_is_three_spreads():
    radius = 6 * np.linalg.norm(GRADIENT) / 400
    found = tuner.update(start_at(np.ones(1)), paired(np.full(4, 100.0), radius), LIMITS)
    assert found.next_radius == pytest.approx(radius)
    # A time step of 1 / curvature would end at the minimum.
    assert found.time_step == pytest.approx(0.8 / 100)


@pytest.mark.parametrize("curvature", [0.0, -5.0])
def test_without_a_rise_it_widens_and_moves_less_than_a_radius(curvature):
    measured = paired(np.full(4, curvature), 0.1)
    found = tuner.update(start_at(np.ones(1)), measured, LIMITS)
    assert found.next_radius > 0.14
    assert found.time_step * measured.slope / 2 == pytest.approx(0.06)


@pytest.mark.parametrize(
    ("measured", "steps", "radius"),
    [
        pytest.param(bowl(repeat=3.01), 0, 0.03, id="noise like the spread"),
        pytest.param(bowl(repeat=3.01), 99, 0.01, id="the same, later"),
        pytest.param(bowl(repeat=3.001), 0, 0, id="little noise"),
        pytest.param(losses(1, [1, 1, 2, 3], 1e-4, epsilon=1e-7), 0, 0.03, id="steps"),
        pytest.param(losses(1, [1, 1, 2, 3], 1e-4, epsilon=1e-7), 99, 0, id="converged"),
        pytest.param(losses(1, [1, 1, 2, 3], 1e-4, epsilon=1e-2), 0, 0, id="half precision"),
        pytest.param(losses(1, [1, 1.1, 2, 4], 1e-4, epsilon=1e-7), 0, 0, id="a tie by chance"),
        pytest.param(losses(1, [1] * 4, 1e-4), 0, 0, id="flat nearby"),
        pytest.param(losses(1, [1] * 4, 0.02), 99, 0.08, id="a plateau"),
    ],
)
def test_what_makes_a_loss_rough(measured, steps, radius):
    assert rough.entry_radius(state(last_loss=-1), measured, steps, 0.03) == pytest.approx(radius)


@pytest.mark.parametrize(("noise", "spreads"), [(1e-9, 1), (0.02, 2), (1.0, 3)])
@np.errstate(invalid="ignore")
def test_the_radius_is_no_wider_than_the_noise_needs(noise, spreads):
    """The spread is 0.1."""
    radius = 0.1 / np.linalg.norm(GRADIENT)
    measured = paired(np.full(4, spreads * 0.05 / radius**2), radius)
    assert rough.growth(state(evaluation_noise=noise), measured, measured.spread) == pytest.approx(
        1
    )
