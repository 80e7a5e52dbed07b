"""Finding the readout: a few values of each example, such as its logits, that decide its loss."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from torch import Tensor

from torch_slba.arrays import Array
from torch_slba.layerwise.contracts.sites import Call
from torch_slba.layerwise.layout.batch import Batch
from torch_slba.transfers import on_host

# With the readout held still, a dither may keep this share of its effect, as through a penalty.
_LARGEST_BYPASS = 0.2
_WIDEST = 128


class Readout(NamedTuple):
    #: Its undithered values.
    centre: dict[Call[str], Tensor]
    #: Shaped (probes, examples, width).
    changes: Array

    @property
    def width(self) -> int:
        return self.changes.shape[-1]

    def is_bypassed(self, remaining: Array, changes: Array) -> bool:
        """Whether the losses depend on the layers in another way too, as through a second head.

        A dither made these ``changes`` of the losses, and with the readout held the ``remaining``.
        """
        return not np.linalg.norm(remaining) <= _LARGEST_BYPASS * np.linalg.norm(changes)


def find_readout(
    centre: Mapping[Call[str], Tensor], dithered: Sequence[Mapping[Call[str], Tensor]], batch: Batch
) -> Readout | None:
    """The last candidate that the dither changed, from each micro-batch."""
    everyone, found, parts = range(batch.examples), {}, {}
    for call, value in [*centre.items()][::-1]:
        span = everyone if len(value) == batch.examples else batch.span(call.forward)
        values = [each[call] for each in dithered if call in each]
        shapes = [each.shape for each in values]
        if span in parts or len(value) != len(span) or shapes != len(dithered) * [value.shape]:
            continue
        if (changes := _changes(on_host([value, *values]))).any():
            found[call], parts[span] = value, changes
        if sum(map(len, parts)) >= batch.examples:
            break
    if sum(map(len, parts)) != batch.examples or len({p.shape[-1] for p in parts.values()}) > 1:
        return None
    in_order = sorted(parts, key=lambda span: span.start)
    return Readout(found, np.concatenate([parts[span] for span in in_order], axis=1))


def readout_of_results(
    centre: Mapping[Call[str], Tensor], dithered: Sequence[Mapping[Call[str], Tensor]], batch: Batch
) -> Readout | None:
    """All that the models return, side by side. A contrastive loss mixes what follows."""
    parts: dict[range, list[Array]] = defaultdict(list)
    for call, value in centre.items():
        span = batch.span(call.forward)
        if value.shape[:1] == (len(span),) and value.numel() <= _WIDEST * len(span):
            stacked = on_host([each[call].reshape(len(span), -1) for each in (centre, *dithered)])
            parts[span].append(_changes(stacked))
    joined = [np.concatenate(parts[span], 2) for span in sorted(parts, key=lambda span: span.start)]
    if sum(map(len, parts)) != batch.examples or len({part.shape[-1] for part in joined}) > 1:
        return None
    return Readout({}, np.concatenate(joined, axis=1))


@np.errstate(invalid="ignore")
def _changes(values: Array) -> Array:
    """From the first of them. A masked logit is infinite in every pass."""
    return np.nan_to_num(values[1:] - values[0], nan=0, posinf=0, neginf=0)
