"""Slope and curvature as SLBA sees them. They are only reported, and steer nothing."""

import numpy as np

from torch_slba.arrays import Array
from torch_slba.evaluation.losses import finite_chains
from torch_slba.tuning.state import Estimates

# The dither of one step is a single loop, so its figures need a long average.
_MEMORY = 0.98


@np.errstate(invalid="ignore")
def observe(
    old: Estimates, centre: Array, probes: Array, radius: Array, time_step: float
) -> Estimates:
    """Average in the probes' losses (probes, chains), measured at this RMS radius."""
    valid = finite_chains(centre, probes) & (radius > 0)
    changes = np.where(valid, probes - centre, 0) / np.where(valid, radius, 1)
    weight = np.where(valid, _MEMORY * old.weight + 1, old.weight)
    share = valid / np.maximum(weight, 1)
    # The dither has mean zero, so the slope cancels from the mean change and the curvature stays.
    curvature = 2 * changes.mean(axis=0) / np.where(valid, radius, 1)
    return Estimates(
        radius=radius,
        slope=np.sqrt((1 - share) * old.slope**2 + share * (changes**2).mean(axis=0)),
        curvature=(1 - share) * old.curvature + share * curvature,
        weight=weight,
        time_step=np.full_like(radius, time_step),
    )
