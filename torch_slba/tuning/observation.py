"""Slope and curvature as SLBA sees them. They are only reported, and steer nothing."""

import numpy as np

from torch_slba.arrays import Array

# The dither of one step is a single loop, so its figures need a long average.
_MEMORY = 0.98


def start(chains: int) -> dict[str, Array]:
    return {
        name: np.zeros(chains) for name in ("radius", "slope", "curvature", "time_step", "weight")
    }


@np.errstate(invalid="ignore")
def observe(
    old: dict[str, Array], centre: Array, probes: Array, radius: Array, time_step: float
) -> dict[str, Array]:
    """Average in the probes' losses (probes, chains), measured at this RMS radius."""
    changes = probes - centre
    valid = np.isfinite(changes).all(axis=0) & (radius > 0)
    changes = np.where(valid, changes, 0) / np.where(valid, radius, 1)
    weight = np.where(valid, _MEMORY * old["weight"] + 1, old["weight"])
    share = valid / np.maximum(weight, 1)
    # The dither has mean zero, so the slope cancels from the mean change and the curvature stays.
    curvature = 2 * changes.mean(axis=0) / np.where(valid, radius, 1)
    return {
        "radius": radius,
        "slope": np.sqrt((1 - share) * old["slope"] ** 2 + share * (changes**2).mean(axis=0)),
        "curvature": (1 - share) * old["curvature"] + share * curvature,
        "time_step": np.full_like(radius, time_step),
        "weight": weight,
    }
