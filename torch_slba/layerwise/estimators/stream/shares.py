"""Measuring how much of the error at the top of the stream each writer should get.

One pass shifts a different writer along that error in each text, and watches the top change by Δ.
The writer's share is ⟨Δ, e⟩ / |Δ|², relative to that of the last writer.
"""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_slba.layerwise.contracts.runner import Request
from torch_slba.layerwise.contracts.shifts import Lazy
from torch_slba.layerwise.contracts.sites import Call, Layer
from torch_slba.layerwise.contracts.stream import Structure, Unguided
from torch_slba.layerwise.estimators.stream.replays import Replays
from torch_slba.layerwise.estimators.stream.state import Share, StreamState
from torch_slba.layerwise.numerics.running import is_due
from torch_slba.transfers import on_host


class ShareRule(NamedTuple):
    """Part 2 of docs/guided.md."""

    #: The shortest and the longest time between two measurements.
    periods: tuple[int, int] = (8, 64)
    #: A text is cut into pieces of at least so many rows with an error, for one writer each.
    piece_rows: int = 16
    least_alignment: float = 0.15
    #: The search goes on for this many writers below the lowest one that is used.
    margin: int = 2
    #: The first search goes down until twice as many in a row are of no use, in so many passes.
    most_first_passes: int = 12
    #: With the head held, a writer may change the losses by this share of its effect through it.
    largest_bypass: float = 0.5


RULE = ShareRule()


def used_writers(structure: Structure, shares: Mapping[Layer, Share]) -> list[Layer]:
    known = (layer for layer in structure.writers if layer in shares)
    return [
        layer
        for layer in known
        if shares[layer].alignment >= RULE.least_alignment and shares[layer].factor > 0
    ]


def are_due(state: StreamState) -> bool:
    return is_due(state.steps, RULE.periods)


def watched_writers(structure: Structure, shares: Mapping[Layer, Share]) -> Sequence[Layer]:
    """Those whose shares are kept up to date."""
    if not (used := used_writers(structure, shares)):
        return structure.writers
    return structure.writers[max(structure.writers.index(used[0]) - RULE.margin, 0) :]


def in_pieces(texts: Tensor, live: Tensor, wanted: int) -> Tensor:
    """Number the rows by pieces of their texts, so that one pass can try more writers.

    A text's pieces have neighbouring numbers, so their shifts disturb each other little.
    """
    owners, is_live = texts.cpu().numpy(), np.isin(np.arange(len(texts)), live.cpu().numpy())
    present, pieces, start = np.unique(owners[is_live]), np.full(len(owners), -1), 0
    for text in present:
        counts = is_live[owners == text].cumsum()
        count = np.clip(counts[-1] // RULE.piece_rows, 1, -(-wanted // len(present)))
        pieces[owners == text] = start + np.maximum(counts - 1, 0) * count // counts[-1]
        start += count
    return torch.from_numpy(pieces).to(texts.device)


class Gauge(NamedTuple):
    """What the passes of one step share. A text, or a piece of one, tries one writer."""

    replays: Replays
    #: In the inputs of the first layer that reads the stream.
    error: Tensor
    #: The shift of a writer's outputs.
    shift: Tensor
    #: The text of each row, at the top and at the reader, and the texts that have an error.
    texts: Tensor
    reader_texts: Tensor
    live: list[int]

    def along_error(self, writers: Sequence[Layer]) -> np.ndarray:
        """⟨Δ, e⟩ and |Δ|² for each live text, which shifts the writer in its place."""
        (top, reader, *_), trace = self.replays.structure.tail, self.replays.trace
        parts: dict[Call[str], list[Tensor]] = {}
        for layer in dict.fromkeys(writers):
            chosen = [text for text, own in zip(self.live, writers, strict=True) if own == layer]
            flags = torch.isin(self.texts, self.texts.new_tensor(chosen))[:, None]
            by_run = (trace.split(top, each).values() for each in (self.shift, flags))
            for run, *pair in zip(trace.runs, *by_run, strict=True):
                parts |= {run[layer].call: pair} if layer in run else {}
        offsets = Lazy(parts, lambda call: torch.mul(*parts[call]))
        change, losses = self.replays.watch(reader, Request(offsets=offsets, runs_head=False))
        error = self.error
        weights = error.square().mean(0)
        figures = [(change * error).sum(1), (change.square() * weights).sum(1)]
        sums = change.new_zeros(max(self.live) + 2, 2)
        places = self.reader_texts.where(self.reader_texts < len(sums), -1)
        sums.index_put_((places,), torch.stack(figures, 1), accumulate=True)
        measured = on_host([sums])[0][self.live].T
        allowed = RULE.largest_bypass * np.abs(measured[0]).sum()
        if np.abs(losses).sum() > allowed:
            # A skipped layer's term, as a router's balance, may be missing whatever the shift.
            nothing = Lazy(parts, lambda call: torch.zeros_like(parts[call][0]))
            losses = losses - self.replays.run(Request(offsets=nothing, runs_head=False))
        if np.abs(losses).sum() > allowed:
            raise Unguided("the loss depends on the stream in another way than through its head")
        return measured

    @np.errstate(invalid="ignore", divide="ignore")
    def measure(self, writers: Sequence[Layer], top: np.ndarray) -> list[tuple[Layer, Share]]:
        """``top`` is what ``along_error`` gave for the last writer."""
        writers = [writers[index % len(writers)] for index in range(len(self.live))]
        slope, size = self.along_error(writers) / top
        pairs = zip(writers, slope / size, slope / np.sqrt(size), strict=True)
        return [
            (layer, Share(*np.nan_to_num(figures, posinf=0, neginf=0).tolist()))
            for layer, *figures in pairs
        ]


def measure_shares(gauge: Gauge, state: StreamState) -> list[tuple[Layer, Share]]:
    """At first all that matter. Later, as many as one pass can measure, in turn."""
    structure, size = gauge.replays.structure, len(gauge.live)
    last = structure.tail[0]
    top, measured = gauge.along_error([last] * size), [(last, Share(1.0, 1.0))]
    writers = [
        layer for layer in reversed(watched_writers(structure, state.shares)) if layer != last
    ]
    if state.shares and writers:
        start = state.turn % len(writers)
        return measured + gauge.measure((writers[start:] + writers[:start])[:size], top)
    for start in range(0, len(writers), size)[: RULE.most_first_passes]:
        measured += gauge.measure(writers[start : start + size], top)
        lowest = set(writers[: start + size][-2 * RULE.margin :])
        used = used_writers(structure, blended({}, measured))
        if len(lowest) == 2 * RULE.margin and lowest.isdisjoint(used):
            break
    return measured


def blended(
    shares: Mapping[Layer, Share], measured: Sequence[tuple[Layer, Share]]
) -> dict[Layer, Share]:
    """Each writer's new measurements count as much as all its earlier ones."""
    result = dict(shares)
    for layer in dict(measured):
        new = np.mean([share for own, share in measured if own == layer], 0)
        result[layer] = Share(*((new + shares.get(layer, new)) / 2).tolist())
    return result


def alignments(structure: Structure, shares: Mapping[Layer, Share]) -> dict[Layer, float]:
    """A feeder has that of its writer, and the head's layers have 1."""
    found = dict.fromkeys(structure.tail[1:], 1.0)
    for writer in shares.keys() & structure.writers:
        found |= dict.fromkeys(structure.with_feeders({writer}), shares[writer].alignment)
    return found
