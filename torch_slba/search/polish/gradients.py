"""Whole gradients from forward differences, at one evaluation a dimension."""

import math

import numpy as np

from torch_slba.search.polish.walker import Walker, square_root

# What a line search needs after the last gradient that the budget allows.
_LINE_SEARCH_COST = 4


def changes_along(walker: Walker, probes: np.ndarray) -> np.ndarray:
    """The change of loss along each probe, measured backwards where forwards is not finite."""
    changes = walker.losses(probes) - walker.value
    if (blocked := np.isinf(changes)).any():
        changes[blocked] = walker.value - walker.losses(-probes[blocked])
    return np.where(np.isinf(changes), 0.0, changes)


def frame_gradient(walker: Walker) -> np.ndarray:
    """Probe along the learnt frame, where one radius balances curvature and noise for all."""
    probes = square_root(walker.metric) * (2 * math.sqrt(walker.noise))
    lengths = np.linalg.norm(probes, axis=1, keepdims=True)
    magnitude = walker.magnitude
    shortest = 16 * walker.objective.space.rounding * magnitude
    probes *= lengths.clip(min(shortest, 1e-2 * magnitude), 0.1 * magnitude) / lengths
    count = min(len(probes), max(1, walker.objective.remaining - _LINE_SEARCH_COST))
    changes = np.zeros(len(probes))
    changes[:count] = changes_along(walker, probes[:count])
    return np.linalg.solve(probes, changes)
