"""Carrying the error from the head's input down to the top of the stream.

Between two linear layers of the tail lie a norm, an activation or a pooling. They are taken to
scale each feature and to mix rows, and replays measure how. A linear layer is applied transposed.
"""

from typing import NamedTuple

import numpy as np
from torch import Tensor

from torch_slba.layerwise.contracts.runner import Request
from torch_slba.layerwise.contracts.sites import Layer
from torch_slba.layerwise.contracts.stream import Unguided
from torch_slba.layerwise.estimators.stream.head import measure_head
from torch_slba.layerwise.estimators.stream.pooling import Sources, spread
from torch_slba.layerwise.estimators.stream.replays import Replays
from torch_slba.layerwise.numerics.draws import Draws

#: A shift that measures a slope changes the next layer's inputs by this share of their mean size.
RADIUS = 0.05
# Int8 would round such a shift away, so it gets one that is this much wider.
_WIDENING = 4
_ATTEMPTS = 4


class Errors(NamedTuple):
    """Of the summed losses, over the rows of all runs of the stream."""

    #: In the outputs of the tail's layers, but for a wide head.
    outputs: dict[Layer, Tensor]
    #: In the inputs of the first layer that reads the stream.
    reader: Tensor
    #: For the rows of each layer, the index of a loss that they change, or -1.
    losses: dict[Layer, np.ndarray]
    #: The mean size of a random shift of the top that changes the reader's inputs by RADIUS.
    top_shift: float
    #: The text of each row at the top, if the head pools each text into one row.
    pools: Tensor | None


def measure_errors(replays: Replays, draws: Draws) -> Errors:
    tail, runs = replays.structure.tail, replays.trace.runs
    if not runs or any(layer not in run for run in runs for layer in tail):
        raise Unguided("the closure does not run the head once after each run of the stream")
    head = measure_head(replays)
    outputs = {} if head.outputs is None else {tail[-1]: head.outputs}
    error, losses, shift, pools = head.inputs, {tail[-1]: head.losses}, 0.0, None
    for upper, lower in zip(tail[:0:-1], tail[-2::-1], strict=True):
        if upper != tail[-1]:
            error = outputs[upper] @ replays.matrix(upper).to(error)
        crossed = _cross(replays, lower, upper, error, losses[upper], draws)
        outputs[lower], losses[lower], shift, pools = crossed
    outputs[tail[0]].nan_to_num_(0, 0, 0)
    return Errors(outputs, error, losses, shift, pools)


def _cross(
    replays: Replays, lower: Layer, upper: Layer, error: Tensor, losses: np.ndarray, draws: Draws
) -> tuple[Tensor, np.ndarray, float, Tensor | None]:
    """From the error in the upper layer's inputs to that in the lower one's outputs."""
    trace, calls = replays.trace, replays.trace.calls(lower)
    rows, width = sum(each.rows for each in calls), calls[0].shape[-1]
    if width != error.shape[1]:
        raise Unguided(f"the features change their number between {lower.of} and {upper.of}")
    is_aligned = all(run[lower].rows == run[upper].rows for run in trace.runs)
    signs = draws.signs(rows if is_aligned else 1, width, error.device).to(error)
    widening = _WIDENING if calls[0].is_rounded else 1
    size = widening * RADIUS * (float(trace.size_of(lower)) or 1.0)

    def respond(factors: Tensor | float = 1.0) -> Tensor:
        offsets = trace.split(lower, (size * signs * factors).expand(rows, -1))
        return replays.watch(upper, Request(offsets=offsets, runs_head=False))[0]

    wanted = widening * RADIUS * replays.inputs_size(upper)
    for attempt in range(1, _ATTEMPTS + 1):
        response = respond()
        ratio = float(response.abs().mean()) / wanted if wanted else 1.0
        if 1 / 2 < ratio < 2 or attempt == _ATTEMPTS:
            break
        size /= max(ratio, 1 / 30)
    scaled, shift = error * response * signs / size, size / widening / max(ratio, 1 / 30)
    if is_aligned:
        return scaled, losses, shift, None
    scaled, losses, pools = spread(scaled, losses, trace, lower, Sources(respond, response, draws))
    return scaled, losses, shift, pools
