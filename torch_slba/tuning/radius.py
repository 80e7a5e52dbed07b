"""How far from the centre AdaptiveSLBA probes."""

import numpy as np

from torch_slba.arrays import Array
from torch_slba.tuning.measurement import Measurement, Tuning

# In units of lr.
_FIRST, _LARGEST, _SMALLEST = 0.01, 30.0, 1e-14
# The radius aims at this share of slope / curvature, so that slope dominates what a probe sees.
_SHARE = 0.25
_FASTEST_CHANGE = 2.0
_SHRINK_PER_MODE = 0.92
# The probes should differ by this many roundings of the loss, and this many times its noise.
_ABOVE_ROUNDING, _ABOVE_NOISE = 8.0, 2.4
# The share of steps that meet an earlier loss again, above which the loss counts as stepped.
_STEPPED = 0.02
_GROWTH_IF_FAINT, _GROWTH_IF_FLAT = 1.3, 4.0


def current_radius(tuning: Tuning, lr: float, resolution: Array) -> Array:
    """This step's radius, kept above the ``resolution`` of the parameters' floats."""
    wanted = np.where(tuning["next_radius"] > 0, tuning["next_radius"], _FIRST * lr)
    return np.maximum(wanted, np.maximum(2 * resolution, _SMALLEST * lr))


def next_radius(averages: Tuning, measured: Measurement, lr: float) -> Array:
    curvature = np.abs(averages["curvature"])
    # Above 1 where the curvature's sign is unsteady, as when rounding inside the loss drowns it.
    doubt = averages["curvature_square"] / curvature**2
    wanted = np.fmin(_SHARE * doubt * measured.slope / curvature, lr)
    # With few modes, one step's slope is often far below the next's.
    slowest = max(_SHRINK_PER_MODE**measured.modes, 1 / _FASTEST_CHANGE)
    factor = np.sqrt(wanted / measured.radius).clip(slowest, _FASTEST_CHANGE)

    distinct = (measured.gaps > 0).sum(axis=0) / len(measured.gaps)
    floor = np.maximum(_ABOVE_ROUNDING * _rounding(measured), _ABOVE_NOISE * averages["noise"])
    faint = (measured.spread < floor) | (distinct < 0.5)
    # A loss that moves in steps, such as an error rate, needs probes that span many of them.
    coarse = measured.spread < _ABOVE_ROUNDING * averages["grain"]
    faint |= coarse & (averages["recurrence"] > _STEPPED) & (measured.radius < lr)
    factor = np.where(faint, np.maximum(factor, _GROWTH_IF_FAINT), factor)
    factor = np.where(distinct == 0, _GROWTH_IF_FLAT, factor)
    return np.minimum(measured.radius * factor, _LARGEST * lr)


def _rounding(measured: Measurement) -> Array:
    # The values tell their precision, also when the closure returns them as Python numbers.
    single = (measured.probes == measured.probes.astype(np.float32)).all(axis=0)
    return np.abs(measured.centre) * np.where(single, 2.0**-23, 2.0**-52)
