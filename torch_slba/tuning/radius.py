"""How far from the centre AdaptiveSLBA probes."""

import numpy as np

from torch_slba.arrays import Array
from torch_slba.tuning.measurement import Measurement
from torch_slba.tuning.state import TunerState

# In units of lr. The first is safe for sensitive weights, and seven doublings from lr. The largest
# spans a unit sphere at the default lr, and the smallest keeps 1/radius² finite at the origin.
_FIRST, LARGEST, _SMALLEST = 0.01, 30.0, 1e-14
# The radius aims at this share of slope / trace. Larger ones let stiff directions blur the slope,
# and smaller ones drown in rounding inside the loss.
_SHARE = 0.5
# The radius at most halves or doubles in a step, as a trust region does.
_FASTEST_CHANGE = 2.0
# The probes should differ by this many times the loss's noise or rounding. At 4 they are so wide
# that runs end further from the optimum.
_ABOVE_NOISE = 2.4
# Growth for probes that are too alike. Doubling overshoots, because the test itself is noisy.
_GROWTH_IF_FAINT = 1.3
# On a plateau there is nothing to lose, and the nearest edge may be far.
PLATEAU_GROWTH = 4.0


def current_radius(state: TunerState, lr: float, resolution: Array) -> Array:
    """This step's radius, kept above the ``resolution`` of the parameters' floats."""
    wanted = np.where(state.next_radius > 0, state.next_radius, _FIRST * lr)
    return np.maximum(wanted, np.maximum(2 * resolution, _SMALLEST * lr))


def next_radius(state: TunerState, measured: Measurement, last_loss: Array, lr: float) -> Array:
    """Half way, on a log scale, to the radius at which the slope still dominates the probes."""
    wanted = np.fmin(_SHARE * unsteadiness(state) * measured.slope / np.abs(state.curvature), lr)
    factor = np.sqrt(wanted / measured.radius).clip(1 / _FASTEST_CHANGE, _FASTEST_CHANGE)
    is_stepped = count_ties(measured, last_loss) > 0
    faint = (measured.spread < noise_floor(state.evaluation_noise, measured)) | is_stepped
    factor = np.where(faint, np.maximum(factor, _GROWTH_IF_FAINT), factor)
    factor = np.where(measured.is_flat, PLATEAU_GROWTH, factor)
    return np.minimum(measured.radius * factor, LARGEST * lr)


def unsteadiness(state: TunerState) -> Array:
    """1 for a steady trace, and more where rounding inside the loss passes for curvature."""
    return state.curvature_square / state.curvature**2


def noise_floor(noise: Array, measured: Measurement) -> Array:
    """The least spread of the probes that stands out from noise and rounding."""
    return _ABOVE_NOISE * np.maximum(noise, measured.rounding)


def count_ties(measured: Measurement, last_loss: Array) -> Array:
    """Probes can tie by symmetry, but only a stepped loss gives a centre's value again."""
    return ((measured.probes == measured.centre) | (measured.probes == last_loss)).sum(axis=0)
