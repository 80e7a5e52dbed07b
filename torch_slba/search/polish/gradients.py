"""Whole gradients from forward differences, at one evaluation a dimension or fewer."""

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
    """Probe groups of blocks, and split only those that change the loss.

    The last part's change is the group's less the other parts', so a dense gradient still costs
    one evaluation a dimension. The largest of many local terms costs far less.
    """
    size, edges = walker.dimension, walker.frame.block_edges
    weights = radius * walker.rng.uniform(0.5, 1.5, size) * walker.rng.choice([-1, 1], size)

    def measure(spans: list[tuple[int, int]]) -> list[float]:
        probes = np.zeros((len(spans), size))
        for probe, (first, end) in zip(probes, spans, strict=True):
            probe[first:end] = weights[first:end]
        return _changes(walker, probes).tolist() if spans else []

    groups, blocks = [(0, len(edges) - 1, measure([(0, size)])[0])], []
    while groups:
        blocks += [(edges[i], edges[j], change) for i, j, change in groups if j - i == 1]
        splits = [(i, (i + j) // 2, j, change) for i, j, change in groups if j - i > 1]
        parts = measure([(edges[i], edges[middle]) for i, middle, _, _ in splits])
        groups = [
            half
            for part, (i, middle, j, whole) in zip(parts, splits, strict=True)
            for half in ((i, middle, part), (middle, j, whole - part))
            if abs(half[2]) > 5 * walker.noise
        ]
    changes = np.zeros(size)
    entries = [k for first, end, _ in blocks for k in range(first, end - 1)]
    changes[entries] = measure([(k, k + 1) for k in entries])
    for first, end, change in blocks:
        changes[end - 1] = change - changes[first : end - 1].sum()
    return changes / weights
