"""The error at the head: the slope of the summed losses in each row of its outputs."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_slba.arrays import Array
from torch_slba.layerwise.contracts.runner import ReplayFailure, Request
from torch_slba.layerwise.contracts.stream import Traced, Unguided
from torch_slba.layerwise.estimators.stream.attribution import attribute
from torch_slba.layerwise.estimators.stream.replays import Replays
from torch_slba.layerwise.numerics.rows import rows_of

# The shift of a log-probability or a logit; and of a narrow head's output, relative to its size.
_SHIFT = 0.02
# Rounding lets a replay differ from the first pass by this share of the losses' mean size.
_HARMLESS_DIFFERENCE = 1e-5


class HeadError(NamedTuple):
    """Over the rows of all calls of the head."""

    #: In the outputs, or None if they are too wide to keep.
    outputs: Tensor | None
    inputs: Tensor
    #: The index of a loss that each row changes, or -1.
    losses: np.ndarray


def measure_head(replays: Replays) -> HeadError:
    trace, head = replays.trace, replays.structure.tail[-1]
    sequences = _sequences(trace.calls(head))
    # The size of a shift suits a log-probability, and may not suit a prediction.
    replays.is_taped = (trace.has_softmax or not trace.is_narrow) and _is_tape_whole(replays)
    if replays.is_taped:
        errors, losses = _through_readings(replays, sequences)
    elif trace.is_narrow and _repeats_centre(replays, {}):
        errors, losses = _through_outputs(replays, sequences)
    else:
        raise Unguided(
            "the loss reads the logits in another way than through a softmax's picked tokens, or "
            "the closure cannot be replayed with the model's body served from a cache"
        )
    if not trace.keeps_classes:
        return HeadError(None, errors, losses)
    return HeadError(errors, errors @ replays.matrix(head).to(errors), losses)


def _is_tape_whole(replays: Replays) -> bool:
    """Whether the loss depends on the logits through readings of a known form alone."""
    readings = replays.trace.readings
    if replays.trace.has_escaped or not any(reading.slopes for reading in readings):
        return False
    replays.is_taped = True
    unknown = {
        number: _SHIFT * (1 + reading.value.abs())
        for number, reading in enumerate(readings)
        if not (reading.slopes or reading.is_constant) and reading.value.is_floating_point()
    }
    return _repeats_centre(replays, unknown)


def _repeats_centre(replays: Replays, readings: dict[int, Tensor]) -> bool:
    try:
        differences = replays.run(Request(runs_head=False, readings=readings))
    except ReplayFailure:
        return False
    size = np.abs(replays.passes.survey.losses).mean()
    return bool(np.abs(differences).max() <= _HARMLESS_DIFFERENCE * size)


def _through_readings(replays: Replays, sequences: np.ndarray) -> tuple[Tensor, np.ndarray]:
    known = {n: r for n, r in enumerate(replays.trace.readings) if r.slopes is not None}
    starts = np.cumsum([0, *(reading.value.numel() for reading in known.values())])
    parts = [reading.slopes for reading in known.values() if reading.slopes is not None]
    entries = torch.cat(
        [part.entries + int(start) for part, start in zip(parts, starts, strict=False)]
    )
    rows, vectors = (torch.cat(each) for each in list(zip(*parts, strict=True))[1:])
    host_entries, host_rows = torch.stack([entries, rows]).cpu().numpy()
    live, first, owner = np.unique(host_entries, return_index=True, return_inverse=True)
    errors = vectors.new_zeros(len(sequences), vectors.shape[1])
    losses = np.full(len(sequences), -1)
    if not len(live):
        return errors, losses

    def probe(shifts: Array) -> Array:
        every = np.zeros(starts[-1])
        every[live] = _SHIFT * shifts
        pieces = torch.from_numpy(every).to(vectors).split(np.diff(starts).tolist())
        readings = {
            n: piece.view(known[n].value.shape) for n, piece in zip(known, pieces, strict=True)
        }
        return replays.run(Request(runs_head=False, readings=readings))

    found = attribute(probe, host_rows[first], sequences[host_rows[first]], is_central=False)
    np.maximum.at(losses, host_rows, found.losses[owner])
    slopes = torch.from_numpy(found.slopes[owner] / _SHIFT).to(vectors)
    return errors.index_put_((rows,), slopes[:, None] * vectors, accumulate=True), losses


def _through_outputs(replays: Replays, sequences: np.ndarray) -> tuple[Tensor, np.ndarray]:
    trace, head = replays.trace, replays.structure.tail[-1]
    first = trace.runs[0][head]
    width, like = first.shape[-1], rows_of(first.like)
    # Half precision would round a small shift away.
    size = (float(trace.size_of(head)) or 1.0) * max(_SHIFT, torch.finfo(first.dtype).eps ** 0.5)

    def probe(shifts: Array) -> Array:
        offsets = torch.from_numpy(size * shifts).to(like).view(-1, width)
        return replays.run(Request(offsets=trace.split(head, offsets), runs_head=False))

    rows = np.arange(len(sequences)).repeat(width)
    found = attribute(probe, rows, sequences[rows], is_central=True)
    errors = torch.from_numpy(found.slopes / size).to(like).view(-1, width)
    return errors, found.losses.reshape(-1, width).max(1)


def _sequences(calls: list[Traced]) -> np.ndarray:
    """The number of each row's text. It only sets how many replays are needed."""
    lengths = [
        call.rows // call.shape[0]
        for call in calls
        for _ in range(call.shape[0] if len(call.shape) > 1 else 1)
    ]
    return np.arange(len(lengths)).repeat(np.maximum(lengths, 1))
