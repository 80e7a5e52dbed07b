"""Whole gradients from forward differences, at one evaluation a dimension or fewer."""

import bisect
import math

import numpy as np

from torch_slba.search.polish.walker import Walker, square_root

# What a line search needs after the last gradient that the budget allows.
_LINE_SEARCH_COST = 4


def _changes(walker: Walker, probes: np.ndarray) -> np.ndarray:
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
    changes[:count] = _changes(walker, probes[:count])
    return np.linalg.solve(probes, changes)


def sparse_gradient(walker: Walker, radius: float) -> np.ndarray:
    """Probe groups of coordinates, and halve only those that change the loss.

    The second half's change is the group's less the first half's, so a dense gradient still costs
    one evaluation a dimension. The largest of many local terms costs far less.
    """
    size = walker.dimension
    weights = radius * walker.rng.uniform(0.5, 1.5, size) * walker.rng.choice([-1, 1], size)
    gradient = np.zeros(size)
    groups = [(0, size, _changes(walker, weights[None])[0])]
    while True:
        splits = []
        for first, end, change in groups:
            if end - first == 1:
                gradient[first] = change / weights[first]
            else:
                splits.append((first, _middle(walker.frame.block_ends, first, end), end, change))
        if not splits:
            return gradient
        probes = np.zeros((len(splits), size))
        for probe, (first, middle, _, _) in zip(probes, splits, strict=True):
            probe[first:middle] = weights[first:middle]
        groups = []
        for part, (first, middle, end, whole) in zip(_changes(walker, probes), splits, strict=True):
            halves = (first, middle, part), (middle, end, whole - part)
            groups += [half for half in halves if abs(half[2]) > 5 * walker.noise]


def _middle(block_ends: list[int], first: int, end: int) -> int:
    """Where to split a group: between two blocks, if it spans several."""
    low, high = bisect.bisect_right(block_ends, first), bisect.bisect_left(block_ends, end)
    return block_ends[(low + high) // 2] if low < high else (first + end) // 2
