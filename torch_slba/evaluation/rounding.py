"""Measuring rounding that no dtype shows, as when a kernel computes in bfloat16 inside float32.

Such rounding moves the mean of a loop's losses away from the centre's, just as curvature does. But
along a short line a curved loss is a parabola, whose third differences vanish.
"""

import math
from collections.abc import Callable

import numpy as np

from torch_slba.arrays import Array

# Below this share of the probes' spread, their mean change is harmless whatever its cause.
_HARMLESS_OFFSET = 0.1
# Kinks leave a few hundredths of the mean change in the differences, and rounding about all of it.
_LEAST_ROUGHNESS = 0.15
# The loss's own dtype explains this many of its spacings.
_OWN_ROUNDINGS = 8
_FRACTIONS = np.linspace(1, 0, 12, endpoint=False)[1:]


@np.errstate(invalid="ignore")
def hidden_noise(
    centre: Array, probes: Array, measure: Callable[[float], Array], epsilon: float
) -> float:
    """The standard deviation that hidden rounding gives a loss, or 0 if most losses show none.

    ``probes`` is (vertices, losses), and ``epsilon`` is the precision of their dtype. ``measure``
    gives the losses at a fraction of the first vertex, and is called only on suspicion.
    """
    changes = probes - centre
    offset, explained = np.abs(changes.mean(0)), _OWN_ROUNDINGS * epsilon * np.abs(centre)
    # A loss that ignores some probes is stepped, which has rules of its own.
    suspect = changes.all(0) & (offset > np.maximum(_HARMLESS_OFFSET * changes.std(0), explained))
    if suspect.mean() < 0.5:
        return 0.0
    noise = noise_on_line(probes[0], measure)
    is_rough = noise > np.maximum(_LEAST_ROUGHNESS * offset, explained)
    return float(np.median(noise[is_rough])) if is_rough[suspect].mean() >= 0.5 else 0.0


def noise_on_line(end: Array, measure: Callable[[float], Array]) -> Array:
    """The standard deviation of each loss about a parabola, on the way to the losses ``end``."""
    differences = np.diff([end, *map(measure, _FRACTIONS)], 3, axis=0)
    return np.sqrt(np.square(differences).mean(0) / math.comb(6, 3))
