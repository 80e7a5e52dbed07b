"""Measuring the loss's slope in many values at once, from replays that shift some of them.

Values whose effects fall on different losses can share a replay. Which those are is measured too,
so masks, weights, pairs and losses that couple the examples need no rule of their own.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from torch_slba.arrays import Array
from torch_slba.layerwise.contracts.stream import Unguided

# More replays than this would cost more than the dither that they save.
_MOST_REPLAYS = 4096
# A loss follows one row alone if leaving the other rows unshifted changes its change by less.
_TOLERANCE = 0.05

#: From a shift of each value, in units of a small one, to the change of each loss.
Probe = Callable[[Array], Array]


class Attribution(NamedTuple):
    #: Of the sum of the losses, in each value.
    slopes: Array
    #: For each value, a loss that it changes, or -1.
    losses: np.ndarray


def attribute(
    probe: Probe, rows: np.ndarray, sequences: np.ndarray, is_central: bool
) -> Attribution:
    """``rows`` and ``sequences`` number the row that each value comes from, and that row's text."""

    def slope_along(chosen: np.ndarray) -> Array:
        forward = probe(1.0 * chosen)
        return (forward - probe(-1.0 * chosen)) / 2 if is_central else forward

    rows, sequences = (np.unique(each, return_inverse=True)[1] for each in (rows, sequences))
    # Unequal shifts, since a softmax ignores equal ones.
    mixture = np.random.default_rng(0).uniform(0.5, 1.5, len(rows)) * (-1) ** _ranks(rows)
    slopes, losses = np.zeros(len(rows)), np.full(len(rows), -1)
    if (source := _single_rows(probe, rows, mixture)) is not None:
        groups, ranks, turns = rows, _ranks(rows), np.zeros(rows.max() + 1, dtype=int)
        sources = [source]
    else:
        groups, ranks = sequences, _ranks(sequences)
        turns, sources = _take_turns(probe, sequences, mixture)
    if len(sources) * (ranks.max() + 1) * (1 + is_central) > _MOST_REPLAYS:
        raise Unguided("each loss depends on too many of the head's outputs to tell them apart")
    for turn, source in enumerate(sources):
        (changed,), is_due = np.nonzero(source >= 0), turns[groups] == turn
        first = np.full(len(turns), -1)
        first[source[changed[::-1]]] = changed[::-1]
        losses[is_due] = first[groups[is_due]]
        for rank in np.unique(ranks[is_due & (losses >= 0)]):
            chosen = is_due & (ranks == rank)
            sums = np.bincount(source[changed], slope_along(chosen)[changed], len(turns))
            slopes[chosen] = sums[groups[chosen]]
    return Attribution(slopes, losses)


def _single_rows(probe: Probe, rows: np.ndarray, mixture: Array) -> np.ndarray | None:
    """For each loss the one row that it follows, or -1. None if some loss follows several."""
    whole = probe(mixture)
    source = np.zeros(len(whole), dtype=int)
    for bit in range(int(rows.max()).bit_length()):
        part = probe(mixture * (rows >> bit & 1))
        is_set = np.abs(part - whole) < np.abs(part)
        if (np.abs(part - whole * is_set) > _TOLERANCE * np.abs(whole)).any():
            return None
        source |= is_set << bit
    return np.where(whole != 0, source, -1) if source.max() <= rows.max() else None


def _take_turns(
    probe: Probe, sequences: np.ndarray, mixture: Array
) -> tuple[np.ndarray, list[np.ndarray]]:
    """Each sequence's turn, and for each turn the one sequence that changes each loss, or -1."""
    if sequences.max() >= _MOST_REPLAYS:
        raise Unguided("each loss depends on too many of the head's outputs to tell them apart")
    turns = np.zeros(sequences.max() + 1, dtype=int)
    sources: list[np.ndarray] = []
    for sequence in range(len(turns)):
        changed = probe(mixture * (sequences == sequence)) != 0
        free = (turn for turn, source in enumerate(sources) if (source[changed] < 0).all())
        turns[sequence] = next(free, len(sources))
        if turns[sequence] == len(sources):
            sources.append(np.full(len(changed), -1))
        sources[turns[sequence]][changed] = sequence
    return turns, sources


def _ranks(groups: np.ndarray) -> np.ndarray:
    """How many earlier values are in each value's group."""
    order = np.argsort(groups, kind="stable")
    ranks = np.empty_like(order)
    ranks[order] = np.arange(len(order)) - np.searchsorted(groups[order], groups[order])
    return ranks
