import numpy as np
import pytest

from torch_slba.tuning import measurement, tuner
from torch_slba.tuning.measurement import Measurement

# Eight offsets with mean 0 and mean square 1, as the vertices of a loop have.
OFFSETS = np.sqrt(2) * np.cos(2 * np.pi * (np.arange(8) + 0.25) / 8)[:, None]


def parabola(slope, curvature, radius):
    probes = 3 + slope * radius * OFFSETS + curvature * radius**2 / 2
    return Measurement.of(np.array([3.0]), None, probes, np.array([radius]))


def after_one_step(judged=1):
    old = tuner.start(1)
    old |= measurement.average(old, parabola(slope=1, curvature=2, radius=1e-2))
    return old | {"judged": np.array([judged])}


def test_a_loop_measures_slope_and_curvature():
    measured = parabola(slope=5, curvature=-7, radius=0.1)
    assert measured.slope == pytest.approx(5)
    assert measured.curvature == pytest.approx(-7)


def test_an_early_shorter_radius_that_meets_rounding_counts_it_as_noise():
    # The probes scatter by 0.01 as before, at a tenth of the radius, and the centre is 0.01 off.
    rough = parabola(slope=10, curvature=2e4, radius=1e-3)
    assert measurement.average(after_one_step(), rough)["noise"] == pytest.approx(0.04)


@pytest.mark.parametrize(
    ("slope", "curvature", "radius", "judged"),
    [
        pytest.param(10, 2, 1e-3, 1, id="a steeper slope about a centre that fits"),
        pytest.param(1, 2e4, 1e-3, 1, id="a sharp minimum at the same slope"),
        pytest.param(10, 2e4, 2e-2, 1, id="a longer radius"),
        pytest.param(10, 2e4, 1e-3, 50, id="late in the run"),
    ],
)
def test_other_changes_are_not_taken_for_rounding(slope, curvature, radius, judged):
    measured = parabola(slope, curvature, radius)
    assert measurement.average(after_one_step(judged), measured)["noise"] == 0
