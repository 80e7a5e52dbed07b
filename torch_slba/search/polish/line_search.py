"""The lowest point of a ray, from values alone.

A gradient costs as many evaluations as there are dimensions, so a nearly exact search is cheap.
"""

import math
from typing import NamedTuple

import numpy as np

from torch_slba.search.polish.walker import Walker

_TOLERANCE = 0.05
_REFINEMENTS = 3

Sample = tuple[float, float]


class LineMinimum(NamedTuple):
    #: The multiple of the direction; 0 if nothing lower was found.
    length: float
    value: float
    #: Whether the next sample beyond it had no finite loss.
    blocked: bool


def line_search(walker: Walker, direction: np.ndarray, slope: float) -> LineMinimum:
    """Minimise along ``direction``, whose ``slope`` is negative, by fitting parabolas."""
    samples: list[Sample] = [(0.0, walker.value)]
    # Beyond a few magnitudes a curved chart folds over, and flat space gets there by expanding.
    longest = 3 * walker.magnitude / float(np.abs(direction).max())
    length = min(1.0, longest / 3)
    refinements = 0
    for _ in range(40):
        samples = sorted([*samples, (length, walker.loss(length * direction))])
        lowest = min(range(len(samples)), key=lambda i: samples[i][1])
        here = samples[lowest][0]
        if lowest == 0:
            nearest = samples[1][0]
            vertex = _vertex_from_slope(samples[0], slope, samples[1])
            length = min(max(vertex, 0.1 * nearest), 0.5 * nearest)
            if -slope * length < walker.noise:
                break
            continue
        if len(samples) == 2:
            length = min(_vertex_from_slope(samples[0], slope, samples[1]), 10 * here)
        elif lowest == len(samples) - 1:
            length = min(_vertex(*samples[-3:]), 10 * here)
        else:
            length = _vertex(*samples[lowest - 1 : lowest + 2])
            if not math.isfinite(length):
                length = (here + samples[lowest + 1][0]) / 2
        length = min(length, longest)
        refinements += length < 1.5 * here or lowest < len(samples) - 1
        known = any(abs(length - other) <= _TOLERANCE * here for other, _ in samples)
        if known or refinements > _REFINEMENTS:
            break
    blocked = lowest + 1 < len(samples) and math.isinf(samples[lowest + 1][1])
    return LineMinimum(*samples[lowest], blocked)


def _vertex_from_slope(origin: Sample, slope: float, other: Sample) -> float:
    rise = other[1] - origin[1] - slope * other[0]
    return -slope * other[0] ** 2 / (2 * rise) if rise > 0 else math.inf


def _vertex(left: Sample, middle: Sample, right: Sample) -> float:
    before = (middle[1] - left[1]) / (middle[0] - left[0])
    after = (right[1] - middle[1]) / (right[0] - middle[0])
    if not 0 < after - before < math.inf:
        return math.inf
    return (left[0] + middle[0] - before * (right[0] - left[0]) / (after - before)) / 2
