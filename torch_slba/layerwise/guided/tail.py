"""Carrying the error from the head's input down to the top of the stream.

Between two linear layers of the tail lie a norm, an activation or a pooling. They are taken to
scale each feature and to mix rows, and replays measure how. A linear layer is applied transposed.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_slba.layerwise.caching.records import Cut
from torch_slba.layerwise.guided.head import HeadError
from torch_slba.layerwise.guided.pooling import Sources, spread
from torch_slba.layerwise.guided.projections import rows_of
from torch_slba.layerwise.guided.replays import Changes, Replays, constant
from torch_slba.layerwise.guided.structure import Key, Unguided
from torch_slba.layerwise.guided.trace import Trace
from torch_slba.layerwise.probing.draws import Draws

#: A shift that measures a slope changes the next layer's inputs by this share of their mean size.
RADIUS = 0.05
_ATTEMPTS = 4


class Errors(NamedTuple):
    """Of the summed losses, over the rows of all forwards."""

    #: In the outputs of the tail's layers, but for a wide head.
    outputs: dict[Key, Tensor]
    #: In the inputs of the first layer that reads the stream.
    reader: Tensor
    #: For the rows of each layer, the index of a loss that they change, or -1.
    losses: dict[Key, np.ndarray]
    #: The mean size of a random shift of the top that changes the reader's inputs by RADIUS.
    top_shift: float
    #: The text of each row at the top, if the head pools each text into one row.
    pools: Tensor | None


def split_rows(trace: Trace, key: Key, matrix: Tensor) -> dict:
    """A shift of the outputs in each forward, from one matrix for all."""
    calls = [forward.calls[key] for forward in trace.forwards]
    parts = matrix.split([call.rows for call in calls])
    return {call.projection.place: constant(part) for call, part in zip(calls, parts, strict=True)}


def watch_reader(
    trace: Trace, reader: Key, replays: Replays, cut: Cut, changes: Changes
) -> tuple[Tensor, np.ndarray]:
    """How the reader's inputs and the losses change."""
    seen: list[Tensor] = []

    def watcher(centre: Tensor) -> Callable[[Tensor], None]:
        return lambda inputs: (
            seen.append(rows_of(inputs) - rows_of(centre)) if inputs.shape == centre.shape else None
        )

    watched = {f.calls[reader].projection.place: watcher(f.inputs[reader]) for f in trace.forwards}
    losses = replays.run(
        cut, changes._replace(watched=watched), cut == Cut.TOP and not changes.runs_head
    )
    if len(seen) != len(trace.forwards):
        raise Unguided("the model's head runs on other rows from one pass to the next")
    return torch.cat(seen).nan_to_num_(0, 0, 0), losses


def inputs_size(trace: Trace, key: Key) -> float:
    inputs = torch.cat([rows_of(forward.inputs[key]) for forward in trace.forwards])
    return float(inputs.abs().nan_to_num_(0, 0, 0).mean())


def pull_back(
    trace: Trace, tail: tuple[Key, ...], head: HeadError, replays: Replays, draws: Draws
) -> Errors:
    outputs = {} if head.outputs is None else {tail[-1]: head.outputs}
    error, losses, shift, pools = head.inputs, {tail[-1]: head.losses}, 0.0, None
    for upper, lower in zip(tail[:0:-1], tail[-2::-1], strict=True):
        if upper != tail[-1]:
            call = trace.forwards[0].calls[upper]
            error = outputs[upper] @ call.projection.matrix(call.like).to(error)
        outputs[lower], losses[lower], shift, pools = _cross(
            trace, lower, upper, error, losses[upper], replays, draws
        )
    return Errors(outputs, error, losses, shift, pools)


def _cross(
    trace: Trace,
    lower: Key,
    upper: Key,
    error: Tensor,
    losses: np.ndarray,
    replays: Replays,
    draws: Draws,
) -> tuple[Tensor, np.ndarray, float, Tensor | None]:
    """From the error in the upper layer's inputs to that in the lower one's outputs."""
    calls = [forward.calls[lower] for forward in trace.forwards]
    rows, width = sum(call.rows for call in calls), calls[0].shape[-1]
    if width != error.shape[1]:
        raise Unguided(f"the features change their number between {lower[0]} and {upper[0]}")
    is_aligned = all(f.calls[lower].rows == f.calls[upper].rows for f in trace.forwards)
    signs = draws.signs(rows if is_aligned else 1, width, error.device).to(error)
    size = RADIUS * (float(torch.stack([f.sizes[lower] for f in trace.forwards]).mean()) or 1.0)

    def respond(factors: Tensor | float = 1.0) -> Tensor:
        shift = (size * signs * factors).expand(rows, -1)
        changes = Changes(split_rows(trace, lower, shift))
        return watch_reader(trace, upper, replays, Cut.TOP, changes)[0]

    wanted = RADIUS * inputs_size(trace, upper)
    for attempt in range(1, _ATTEMPTS + 1):
        response = respond()
        ratio = float(response.abs().mean()) / wanted if wanted else 1.0
        if 1 / 2 < ratio < 2 or attempt == _ATTEMPTS:
            break
        size /= max(ratio, 1 / 30)
    scaled, shift = error * response * signs / size, size / max(ratio, 1 / 30)
    if is_aligned:
        return scaled, losses, shift, None

    scaled, losses, pools = spread(scaled, losses, trace, lower, Sources(respond, response, draws))
    return scaled, losses, shift, pools
