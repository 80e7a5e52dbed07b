"""The lowest point of a ray, from values alone.

A gradient costs as many evaluations as there are dimensions, so a nearly exact search is cheap.
SciPy's searches call the function themselves, and so cannot serve ask and tell.
"""

import math
from typing import NamedTuple

import numpy as np

from torch_slba.search.constants import DECADE, LONGEST_STEP, PATIENCE
from torch_slba.search.descent.state import State
from torch_slba.search.objective import EPSILON, Asking

# On a parabola, a length that is off by this share misses 0.25% of the gain. In few dimensions
# another gradient is cheaper than such care.
_TOLERANCE = 0.05

Sample = tuple[float, float]


class LineMinimum(NamedTuple):
    #: The multiple of the direction; 0 if nothing lower was found.
    length: float
    value: float
    #: Whether the next sample beyond it had no finite loss.
    blocked: bool


def line_search(
    state: State, direction: np.ndarray, slope: float, longest: float = math.inf
) -> Asking[LineMinimum]:
    """Minimise along ``direction``, whose ``slope`` is negative, by fitting parabolas."""
    samples: list[Sample] = [(0.0, state.value)]
    one_magnitude = state.magnitude / float(np.abs(direction).max())
    longest = min(longest, LONGEST_STEP * one_magnitude)
    length = min(1.0, one_magnitude, longest)
    refinements, tolerance = 0, max(_TOLERANCE, 1 / (state.dimension + 2))
    while refinements < PATIENCE:
        samples = sorted([*samples, (length, (yield from state.loss(length * direction)))])
        lowest = min(range(len(samples)), key=lambda i: samples[i][1])
        here = samples[lowest][0]
        if lowest == 0:
            vertex = _vertex_from_slope(samples[0], slope, samples[1])
            length = max(vertex, length / DECADE) if len(samples) <= PATIENCE else length / DECADE
            if -slope * length < state.noise or length < EPSILON * one_magnitude:
                break
            continue
        if len(samples) == 2:
            length = _vertex_from_slope(samples[0], slope, samples[1])
        elif lowest == len(samples) - 1:
            length = _vertex(*samples[lowest - 2 :])
        else:
            length = _vertex(*samples[lowest - 1 : lowest + 2])
            if not math.isfinite(length):
                length = (here + samples[lowest + 1][0]) / 2
        length = min(length, DECADE * here, longest)
        refinements += length < 2 * here or lowest < len(samples) - 1
        if length <= 0 or any(abs(length - other) <= tolerance * here for other, _ in samples):
            break
    blocked = lowest + 1 < len(samples) and math.isinf(samples[lowest + 1][1])
    return LineMinimum(*samples[lowest], blocked)


def _vertex_from_slope(origin: Sample, slope: float, other: Sample) -> float:
    rise = other[1] - origin[1] - slope * other[0]
    return -slope * other[0] * other[0] / (2 * rise) if rise > 0 else math.inf


def _vertex(left: Sample, middle: Sample, right: Sample) -> float:
    before = (middle[1] - left[1]) / (middle[0] - left[0])
    after = (right[1] - middle[1]) / (right[0] - middle[0])
    if not 0 < after - before < math.inf:
        return math.inf
    return (left[0] + middle[0] - before * (right[0] - left[0]) / (after - before)) / 2
