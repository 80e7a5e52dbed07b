"""Two passes that try the move, forwards and backwards, without writing it.

Each half of the batch is shifted as the other half's move would shift it, so the losses are those
of examples that the move has not seen.
"""

from collections.abc import Mapping
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from torch_slba.arrays import Array
from torch_slba.layerwise.caching.records import Cut
from torch_slba.layerwise.guided.layers import Layer, Name
from torch_slba.layerwise.guided.moves import Statistics
from torch_slba.layerwise.guided.projections import Place, rows_of
from torch_slba.layerwise.guided.replays import Changes, Replays, Shift
from torch_slba.layerwise.guided.structure import Key
from torch_slba.layerwise.guided.tail import inputs_size, watch_reader
from torch_slba.layerwise.guided.tokens import Halves
from torch_slba.layerwise.guided.trace import Trace, real_rows
from torch_slba.transfers import take_rows


class Trial(NamedTuple):
    #: The change of each loss, against the errors and along them.
    against: Array
    along: Array
    #: Of the reader's inputs, relative to their mean size.
    shift: float


def try_moves(
    layers: Mapping[Name, Layer],
    moments: Mapping[Name, Statistics],
    rate: float,
    reader: Key,
    trace: Trace,
    replays: Replays,
) -> Trial:
    """``rate`` is that of the layers with the highest lr."""
    highest = max((layer.move.members[0].rule.lr for layer in layers.values()), default=1.0)
    size, real, changes, shift = inputs_size(trace, reader), real_rows(trace, reader), [], 0.0
    for sign in (-1, 1):
        outputs: dict[Place, Shift] = {}
        inputs: dict[Place, Shift] = {}
        for name, layer in layers.items():
            move = layer.move
            # A half has its share of the whole batch's errors.
            own = sign * 2 * replays.rank_count * rate * move.members[0].rule.lr / highest
            for place, halves in layer.calls.items():
                change = partial(_shift, layer, moments[name], halves, own)
                (inputs if move.is_before else outputs)[place] = change
        changed = Changes(outputs, inputs, runs_head=True)
        moved, losses = watch_reader(trace, reader, replays, Cut.GUIDED, changed)
        changes.append(losses)
        shift += float(moved[real].abs().mean()) / (2 * size) if size else 0.0
    return Trial(changes[0], changes[1], shift)


def head_shift(layer: Layer, moments: Statistics, head: Key, trace: Trace, ranks: int) -> Tensor:
    """Of the head's outputs in all forwards, when it alone is probed at a rate of 1."""
    calls = zip(layer.calls.values(), trace.forwards, strict=True)
    parts = [_shift(layer, moments, halves, 2 * ranks, own.inputs[head]) for halves, own in calls]
    return torch.cat(parts).nan_to_num_(0, 0, 0)


def _shift(
    layer: Layer, statistics: Statistics, halves: Halves, rate: float, inputs: Tensor
) -> Tensor:
    features, move = rows_of(inputs), layer.move
    width = features.shape[1] if move.is_before else layer.errors.shape[1]
    result = features.new_zeros(len(features), width)
    # The rows of an expert's call may differ from pass to pass.
    if len(features) == sum(map(len, halves)):
        for shifted, other in zip(halves, reversed(layer.halves), strict=True):
            shift = move.shift(statistics, layer.rows(other), take_rows(features, shifted))
            result.index_copy_(0, shifted.to(result.device), shift.to(result))
    return result.mul_(rate)
