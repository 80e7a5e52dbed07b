"""Measuring the loss's slope in many values at once, from replays that shift some of them.

Values whose effects fall on different losses can share a replay. Which those are is measured too,
so masks, weights, pairs and losses that couple the examples need no rule of their own.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from torch_slba.arrays import Array
from torch_slba.layerwise.contracts.stream import Unguided

# More replays than this would cost more than the dither that they save.
_MOST_REPLAYS = 4096
# A loss follows one row alone if leaving the other rows unshifted changes its change by less.
_TOLERANCE = 0.05
# The slopes of more values than this in one text are looked for in runs, as a mask leaves them.
_FEW_VALUES = 16
# So many random shifts of all values must confirm the runs, to this share of one value's effect.
_CODES, _CODE_SIZE, _CODE_TOLERANCE = 3, 0.25, 0.2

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

    def along(source: np.ndarray, shifts: Array, is_central: bool = is_central) -> Array:
        """The slope of each group's losses."""
        change = (probe(shifts) - probe(-shifts)) / 2 if is_central else probe(shifts)
        return np.bincount(source[source >= 0], change[source >= 0], len(turns)).astype(float)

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
        is_due &= losses >= 0
        if groups is sequences and ranks.max() >= _FEW_VALUES:
            slopes += _in_runs(partial(along, source), np.where(is_due, groups, -1))
            continue
        for rank in np.unique(ranks[is_due]):
            chosen = is_due & (ranks == rank)
            slopes[chosen] = along(source, 1.0 * chosen)[groups[chosen]]
    return Attribution(slopes, losses)


def _in_runs(along: Callable[..., Array], groups: np.ndarray) -> Array:
    """Measure one value of each group at a time, until lines between them explain the codes."""
    members = {group: np.flatnonzero(groups == group) for group in np.unique(groups[groups >= 0])}
    random, shape = np.random.default_rng(1), (_CODES, len(groups))
    codes = random.uniform(0.5, 1.5, shape) * random.choice([-1, 1], shape) * (groups >= 0)
    answers = np.array([along(_CODE_SIZE * code, is_central=True) for code in codes]) / _CODE_SIZE
    slopes, is_known = np.zeros(len(groups)), np.zeros(len(groups), dtype=bool)
    while True:
        chosen = np.zeros(len(groups), dtype=bool)
        for group, own in list(members.items()):
            if len(known := np.flatnonzero(is_known[own])):
                slopes[own] = np.interp(np.arange(len(own)), known, slopes[own[known]])
            misfit = np.abs(codes[:, own] @ slopes[own] - answers[:, group]).max()
            if (place := _next_place(slopes[own], known, misfit)) is None:
                del members[group]
            else:
                chosen[own[place]] = True
        if not members:
            return slopes
        slopes[chosen], is_known[chosen] = along(1.0 * chosen)[groups[chosen]], True


def _next_place(slopes: Array, known: np.ndarray, misfit: float) -> int | None:
    """The ends, then the middle of a gap whose ends differ, and then that of the widest gap."""
    if len(known) < min(len(slopes), 2):
        return len(known) * (len(slopes) - 1)
    gaps, size = np.diff(known) - 1, np.abs(slopes).max()
    uneven = gaps * (np.abs(np.diff(slopes[known])) > _TOLERANCE * size)
    if not gaps.any() or (not uneven.any() and misfit <= _CODE_TOLERANCE * size):
        return None
    gap = np.argmax(uneven if uneven.any() else gaps)
    return (known[gap] + known[gap + 1]) // 2


def _single_rows(probe: Probe, rows: np.ndarray, mixture: Array) -> np.ndarray | None:
    """For each loss the one row that it follows, or -1. None if some loss follows several."""
    whole = probe(mixture)
    (changed,), count = np.nonzero(whole), int(rows.max()) + 1
    if len(changed) == count > 2:
        # Most losses come in the rows' order, which one probe with random factors confirms.
        source, factors = np.full(len(whole), -1), np.random.default_rng(2).uniform(-1, 1, count)
        source[changed] = np.arange(count)
        misfit = probe(mixture * factors[rows]) - whole * factors[source]
        if (np.abs(misfit) <= _TOLERANCE * np.abs(whole)).all():
            return source
    source = np.zeros(len(whole), dtype=int)
    for bit in range((count - 1).bit_length()):
        part = probe(mixture * (rows >> bit & 1))
        is_set = np.abs(part - whole) < np.abs(part)
        if (np.abs(part - whole * is_set) > _TOLERANCE * np.abs(whole)).any():
            return None
        source |= is_set << bit
    return np.where(whole != 0, source, -1) if source.max() < count else None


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
