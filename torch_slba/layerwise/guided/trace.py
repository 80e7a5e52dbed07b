"""What the guided step keeps of a step's first pass."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_slba.layerwise.caching.recorder import Recorder
from torch_slba.layerwise.caching.records import Cut
from torch_slba.layerwise.guided.logits import Tape
from torch_slba.layerwise.guided.projections import Listener, Place, Projection, unseen
from torch_slba.layerwise.guided.softmax import MOST_KEPT_CLASSES, Classes
from torch_slba.layerwise.guided.structure import NARROW_WIDTH, Key, Keys, Structure

# The kept inputs may take this share of the weights' bytes, or this many.
_SHARE_OF_WEIGHTS = 1 / 10
_FREE_BYTES = 2**26
# A softmax over fewer classes is dithered class by class.
_LEAST_CLASSES = 3


class Call(NamedTuple):
    projection: Projection
    #: That of its output.
    shape: torch.Size
    dtype: torch.dtype
    #: One of its inputs.
    like: Tensor

    @property
    def rows(self) -> int:
        return self.shape[:-1].numel()


@dataclass
class Forward:
    """One run of the stream and its head. A closure that accumulates makes several."""

    calls: dict[Key, Call] = field(default_factory=dict)
    #: Of the head's layers.
    inputs: dict[Key, Tensor] = field(default_factory=dict)
    #: The mean sizes of the outputs of the tail's layers.
    sizes: dict[Key, Tensor] = field(default_factory=dict)
    mask: Tensor | None = None
    #: Of a narrow head.
    logits: Tensor | None = None


class Trace(Listener):
    """Keeps the inputs of the layers in ``moved``, if they fit. Passes may shift ``lowest``."""

    def __init__(
        self,
        structure: Structure,
        moved: set[Key],
        lowest: set[Key],
        recorder: Recorder,
        weight_bytes: int,
    ) -> None:
        self.forwards: list[Forward] = []
        self.tape = Tape()
        self.classes: Classes | None = None
        #: None if they did not fit.
        self.inputs: dict[Place, Tensor] | None = {}
        #: The heads of models that are not trained.
        self.foreign_heads: dict[Place, Call] = {}
        self.allowed_bytes = max(_FREE_BYTES, _SHARE_OF_WEIGHTS * weight_bytes)
        self._tail, self._moved, self._lowest = structure.tail, moved, lowest
        self._wanted = {*structure.writers, *structure.feeders, *structure.tail}
        self._recorder = recorder
        self._keys, self._open, self._kept_bytes, self._head_rows = Keys(), Forward(), 0, 0
        self._mask: Tensor | None = None

    def enter(self, kwargs: Mapping[str, Any]) -> None:
        self._keys.restart()
        mask = kwargs.get("decoder_attention_mask", kwargs.get("attention_mask"))
        self._mask = mask if isinstance(mask, Tensor) else None

    def operate(self, func: Any, args: tuple, kwargs: dict[str, Any]) -> Any:
        return self.tape.operate(func, args, kwargs)

    def project(
        self, projection: Projection, inputs: Tensor, compute: Callable[[Tensor], Tensor]
    ) -> Tensor:
        key, head = self._keys.next(projection), self._tail[-1]
        is_like_head = key[0].rpartition(".")[2] == head[0].rpartition(".")[2]
        is_own_head = key == head and self._tail[0] in self._open.calls
        if projection.is_foreign and is_like_head and not is_own_head:
            return self._foreign_head(projection, inputs, compute)
        if key not in self._wanted:
            return compute(inputs)
        if key in self._lowest or key == self._tail[0]:
            self._recorder.cut(Cut.GUIDED)
        if key == head:
            self._recorder.cut(Cut.HEAD)
        output = compute(inputs)
        if key == self._tail[0]:
            self._recorder.cut(Cut.TOP)
        with unseen(inputs):
            self._note(key, _call(projection, inputs, output), inputs, output)
        return output

    def _note(self, key: Key, call: Call, inputs: Tensor, output: Tensor) -> None:
        forward = self._open
        forward.calls[key] = call
        if key in self._moved and self.inputs is not None:
            self._keep(call, inputs)
        if key == self._tail[0]:
            forward.mask = self._mask
        elif key in self._tail:
            forward.inputs[key] = inputs.detach().clone()
        if key in self._tail[:-1] or (key in self._tail and output.shape[-1] <= MOST_KEPT_CLASSES):
            forward.sizes[key] = output.abs().nan_to_num_(0, 0, 0).mean(dtype=torch.float32)
        if key == self._tail[-1]:
            is_narrow = output.shape[-1] <= NARROW_WIDTH
            forward.logits = output.detach().clone() if is_narrow else None
            is_new = self.classes is None or call.projection.module is None
            self.classes = (
                Classes(call.projection.matrix(call.like).detach()) if is_new else self.classes
            )
            if output.shape[-1] >= _LEAST_CLASSES:
                self.tape.start(output, self._head_rows, self.classes)
            self._head_rows += call.rows
            self.forwards.append(forward)
            self._open = Forward()

    def _keep(self, call: Call, inputs: Tensor) -> None:
        assert self.inputs is not None
        kept = self.inputs[call.projection.place] = narrowed(inputs)
        self._kept_bytes += kept.nbytes
        if self._kept_bytes > self.allowed_bytes:
            self.inputs = None

    def _foreign_head(
        self, projection: Projection, inputs: Tensor, compute: Callable[[Tensor], Tensor]
    ) -> Tensor:
        self._recorder.cut(Cut.HEAD)
        output = compute(inputs)
        with unseen(inputs):
            if output.shape[-1] > NARROW_WIDTH:
                self.foreign_heads[projection.place] = _call(projection, inputs, output)
                self.tape.start(output, None, None)
        return output


def real_rows(trace: Trace, key: Key) -> Tensor:
    """Flags of the rows that are no padding, as far as the model was told."""
    flags = []
    for forward in trace.forwards:
        call, mask = forward.calls[key], forward.mask
        is_known = mask is not None and mask.ndim == 2 and mask.numel() == call.rows
        mask = mask if mask is not None and is_known else call.like.new_ones(call.rows)
        flags.append(mask.to(call.like.device).flatten() != 0)
    return torch.cat(flags)


def narrowed(inputs: Tensor) -> Tensor:
    """A copy as a matrix. Its rounding is far below the noise of a batch."""
    dtype = torch.bfloat16 if inputs.dtype == torch.float32 else inputs.dtype
    return inputs.detach().reshape(-1, inputs.shape[-1]).to(dtype, copy=True)


def _call(projection: Projection, inputs: Tensor, output: Tensor) -> Call:
    return Call(projection, output.shape, output.dtype, inputs.new_zeros(inputs.shape[-1]))
