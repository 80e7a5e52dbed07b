"""How a graph stores a weight: reading it as floats, and rounding floats back into it."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import onnx_ir as ir
import torch
from torch import Tensor

#: Arrays for some of a graph's constants.
Arrays = dict[ir.Value, np.ndarray]

_TYPES = ir.DataType
_FLOATS = {_TYPES.FLOAT: torch.float32, _TYPES.FLOAT16: torch.half, _TYPES.DOUBLE: torch.double}
_INTEGERS = {
    _TYPES.INT8: torch.int8,
    _TYPES.UINT8: torch.uint8,
    _TYPES.INT16: torch.int16,
    _TYPES.UINT16: torch.uint16,
    _TYPES.INT32: torch.int32,
}
# A scale grows by this factor each time that its weights outgrow their range by as much.
_GROWTH = 1.25


def tensor_of(value: ir.Value | None) -> ir.TensorProtocol | None:
    """The content of an initializer or a Constant node."""
    return None if value is None else ir.convenience.get_const_tensor(value)


def _floats(value: ir.Value | None) -> Tensor:
    tensor = tensor_of(value)
    assert tensor is not None
    wide = np.float64 if tensor.dtype == _TYPES.DOUBLE else np.float32
    return torch.from_numpy(tensor.numpy().astype(wide))


@dataclass(eq=False)
class Stored:
    """A constant that stands for (value − zero) × scale, as in DequantizeLinear."""

    value: ir.Value
    scale: ir.Value | None = None
    zero: ir.Value | None = None
    #: The axis along which the scales differ, and how many entries there share one, if not all.
    axis: int = 1
    block: int = 0
    #: Whether the scale may be rewritten. A bias in integers must grow with its ``leader``.
    may_grow: bool = False
    leader: "Stored | None" = None
    growth: Tensor = field(default_factory=lambda: torch.ones((), device="cpu"))
    _last: tuple[Tensor, Arrays] | None = None

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(self._tensor.shape.numpy())

    @property
    def is_writable(self) -> bool:
        """With fewer bits, rounding would add more noise than a move adds signal."""
        kinds = _FLOATS if self.scale is None else _INTEGERS
        return self._tensor.dtype in kinds and not self.block

    @property
    def written(self) -> list[ir.Value]:
        return [self.value, self.scale] if self.scale and self.may_grow else [self.value]

    def read(self) -> Tensor:
        values = _floats(self.value)
        return values if self.scale is None else values.sub_(self._zeros).mul_(self._scales)

    def rounded(self, weight: Tensor) -> Arrays:
        """What the graph must hold for these values."""
        weight, dtype = weight.detach().cpu(), self._tensor.dtype
        if self.scale is None:
            return {self.value: weight.to(_FLOATS[dtype]).contiguous().numpy()}
        # A write through `.data` leaves no other trace, and rounding takes ten times as long.
        weight = weight.float().contiguous()
        mark = weight.view(torch.int32).sum(-1, dtype=torch.int32)
        if self.leader is not None or self._last is None or not mark.equal(self._last[0]):
            self._last = mark, self._round(weight)
        return self._last[1]

    def _round(self, weight: Tensor) -> Arrays:
        scales, (low, high), zeros = self._scales, self._range, self._zeros
        if self.leader is not None:
            self.growth = self.leader.growth.flatten()
        elif self.may_grow:
            axes = [axis for axis in range(weight.ndim) if scales.shape[axis] == 1]
            above = weight.amax(axes, keepdim=True) / (high - zeros).clamp_min(1)
            below = weight.amin(axes, keepdim=True) / (low - zeros).clamp_max(-1)
            excess = (torch.maximum(above, below) / scales).nan_to_num_(1, 1, 1).clamp_min_(1)
            self.growth = _GROWTH ** (excess.log_() / np.log(_GROWTH)).floor_()
        scales = scales * self.growth
        steps = torch.addcdiv(zeros, weight, scales).round_().clamp_(low, high)
        arrays = {self.value: steps.to(_INTEGERS[self._tensor.dtype]).numpy()}
        if self.scale and self.may_grow and (old := tensor_of(self.scale)) is not None:
            arrays[self.scale] = scales.reshape(old.shape.numpy()).to(_FLOATS[old.dtype]).numpy()
        return arrays

    @property
    def _tensor(self) -> ir.TensorProtocol:
        tensor = tensor_of(self.value)
        assert tensor is not None
        return tensor

    @cached_property
    def _range(self) -> tuple[int, int]:
        """A file that keeps to 7 bits does so because 8 would overflow on some processors."""
        limits, values = torch.iinfo(_INTEGERS[self._tensor.dtype]), self._tensor.numpy()
        low, high = limits.min // 2, -(limits.min // 2) or limits.max // 2
        if limits.bits == 8 and low <= values.min() and values.max() <= high:
            return low, high
        # The nearest float32 to the largest int32 lies above it.
        return limits.min + bool(limits.min), limits.max - 127 * (limits.bits == 32)

    @cached_property
    def _scales(self) -> Tensor:
        return self._spread(_floats(self.scale))

    @cached_property
    def _zeros(self) -> Tensor:
        return self._spread(_floats(self.zero)) if self.zero else self._scales.new_zeros(())

    def _spread(self, values: Tensor) -> Tensor:
        shape, axis = self.shape, self.axis % len(self.shape)
        if self.block:
            return values.repeat_interleave(self.block, axis).narrow(axis, 0, shape[axis])
        return values.view([-1 if each == axis else 1 for each in range(len(shape))])


@dataclass(eq=False)
class Packed(Stored):
    """The weight of a MatMulNBits: each byte holds several entries, from its low bits up."""

    bits: int = 4
    size: tuple[int, int] = (0, 0)

    @property
    def shape(self) -> tuple[int, ...]:
        return self.size

    def read(self) -> Tensor:
        outputs, inputs = self.size
        values = self._unpacked(self._tensor).view(outputs, -1, self.block)
        blocks, zero = values.shape[1], tensor_of(self.zero)
        if zero is None:
            values -= 2 ** (self.bits - 1)
        else:
            zeros = self._unpacked(zero) if zero.dtype == _TYPES.UINT8 else _floats(self.zero)
            values -= zeros.view(outputs, -1)[:, :blocks, None]
        return values.mul_(_floats(self.scale).view(outputs, blocks, 1)).flatten(1)[:, :inputs]

    def _unpacked(self, tensor: ir.TensorProtocol) -> Tensor:
        shifts = np.arange(0, 8, self.bits, dtype=np.uint8)
        entries = np.arange(256, dtype=np.uint8)[:, None] >> shifts & 2**self.bits - 1
        return torch.from_numpy(entries.astype(np.float32).take(tensor.numpy(), 0))
