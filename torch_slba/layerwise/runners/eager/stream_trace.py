"""The listener that makes a survey's trace, and tells the cache where later passes may begin."""

from typing import Any

import torch
from torch import Tensor

from torch_slba.layerwise.contracts.parameters import TrainedParameters
from torch_slba.layerwise.contracts.sites import Call, Layer
from torch_slba.layerwise.contracts.stream import Trace, Traced, TracePlan
from torch_slba.layerwise.numerics.rows import narrowed, rows_of
from torch_slba.layerwise.runners.eager.cache import Cut, stand_in
from torch_slba.layerwise.runners.eager.calls import FOREIGN
from torch_slba.layerwise.runners.eager.layers import NARROW_WIDTH
from torch_slba.layerwise.runners.eager.linear import Linear
from torch_slba.layerwise.runners.eager.logits import Tape
from torch_slba.layerwise.runners.eager.operations import NoAutocast, NoModes
from torch_slba.layerwise.runners.eager.recorder import Recorder
from torch_slba.layerwise.runners.eager.softmax import MOST_KEPT_CLASSES, Classes
from torch_slba.layerwise.runners.eager.tracer import Compute, Listener, Operate

# The kept inputs may take this share of the weights' bytes, or this many.
_SHARE_OF_WEIGHTS = 1 / 10
_FREE_BYTES = 2**26


def cut_layers(plan: TracePlan) -> set[Layer]:
    """Those at which a later pass may begin."""
    structure = plan.structure
    lowest = [layer for layer in structure.writers if layer in plan.shifted][:1]
    return structure.with_feeders({*lowest}) | {*structure.tail}


class TraceMaker(Listener):
    def __init__(
        self, plan: TracePlan, members: TrainedParameters, recorder: Recorder, weight_bytes: int
    ) -> None:
        self.plan, self.trace = plan, Trace(max(_FREE_BYTES, _SHARE_OF_WEIGHTS * weight_bytes))
        self.tape = Tape(self.trace)
        self._linears: dict[Call[str], tuple[Linear, Tensor]] = {}
        #: The outputs of each call of the head, or stand-ins for them; and of untrained models'.
        self.heads: dict[Call[str], Tensor] = {}
        self.foreign_heads: dict[Call[str], Tensor] = {}
        self._members, self._recorder, self._tail = members, recorder, plan.structure.tail
        self._wanted = {*plan.structure.writers, *plan.structure.feeders, *self._tail}
        self._run: dict[Layer, Traced] = {}
        self._classes: Classes | None = None
        self._kept_bytes = 0

    def at_operation(self, func: Any, args: tuple, kwargs: dict[str, Any], operate: Operate) -> Any:
        result = operate(func, args, kwargs)
        self.tape.note(func, args, kwargs, result)
        return result

    def at_linear(
        self, call: Call[str], linear: Linear, mask: Tensor | None, inputs: Tensor, compute: Compute
    ) -> Tensor:
        layer, top, head = call._replace(forward=0), self._tail[0], self._tail[-1]
        is_like_head = call.of.rpartition(".")[2] == head.of.rpartition(".")[2]
        if (
            call.of.startswith(FOREIGN)
            and is_like_head
            and not (layer == head and top in self._run)
        ):
            return self._foreign_head(call, inputs, compute)
        if layer not in self._wanted:
            return compute(inputs)
        if layer in self.plan.shifted or layer == top:
            self._recorder.cut(Cut.WRITERS)
        if layer == head:
            self._recorder.cut(Cut.HEAD)
        output = compute(inputs)
        if layer == top:
            self._recorder.cut(Cut.TOP)
        with NoModes(), NoAutocast():
            like = inputs.new_zeros(inputs.shape[-1])
            sites = linear.sites(self._members, len(like))
            traced = Traced(call, sites, output.shape, output.dtype, like)
            self._run[layer] = traced._replace(is_rounded=linear.is_rounded)
            self._linears[call] = linear, like
            if layer in self.plan.kept:
                self._keep(call, inputs)
            if layer in self._tail:
                self._note_tail(layer, mask, inputs, output)
        return output

    def matrix(self, call: Call[str]) -> Tensor:
        linear, like = self._linears[call]
        if self._classes is not None and call in self.heads and linear.module is not None:
            # A quantized or offloaded head is costly to read again.
            return self._classes.matrix
        return linear.matrix(like)

    def _keep(self, call: Call[str], inputs: Tensor) -> None:
        if self._kept_bytes <= self.trace.allowed_bytes:
            self.trace.inputs[call] = narrowed(inputs)
            self._kept_bytes += self.trace.inputs[call].nbytes
        if self._kept_bytes > self.trace.allowed_bytes:
            self.trace.inputs.clear()

    def _note_tail(self, layer: Layer, mask: Tensor | None, inputs: Tensor, output: Tensor) -> None:
        traced, is_head = self._run[layer]._replace(mask=mask), layer == self._tail[-1]
        if layer != self._tail[0]:
            traced = traced._replace(inputs=rows_of(inputs).clone())
        if not is_head or output.shape[-1] <= MOST_KEPT_CLASSES:
            size = output.detach().abs().nan_to_num_(0, 0, 0).mean(dtype=torch.float32)
            traced = traced._replace(size=size)
        self._run[layer] = traced
        if is_head:
            self._end_run(traced, output)

    def _end_run(self, head: Traced, logits: Tensor) -> None:
        trace, (linear, like) = self.trace, self._linears[head.call]
        trace.is_narrow = logits.shape[-1] <= NARROW_WIDTH
        self.heads[head.call] = logits.detach().clone() if trace.is_narrow else stand_in(logits)
        if self._classes is None or linear.module is None:
            self._classes = Classes(linear.matrix(like).detach())
        trace.keeps_classes = self._classes.is_kept
        # A softmax over fewer classes is measured class by class.
        if logits.shape[-1] > 2:
            self.tape.start(logits, self._classes)
        trace.runs.append(self._run)
        self._run = {}

    def _foreign_head(self, call: Call[str], inputs: Tensor, compute: Compute) -> Tensor:
        self._recorder.cut(Cut.HEAD)
        output = compute(inputs)
        with NoModes(), NoAutocast():
            if output.shape[-1] > NARROW_WIDTH:
                self.foreign_heads[call] = stand_in(output)
                self.tape.start(output, None)
        return output
