"""A layer with a rotation on its input.

The layer object is kept and its class exchanged for a subclass, as torch's parametrizations do.
So its hooks, its `state_dict` keys, its weight ties and `isinstance` checks all survive.
"""

import functools
from collections.abc import Callable
from types import MethodType
from typing import Any, ClassVar, Self, cast

import geoopt
import torch
from torch import Tensor, nn
from torch.nn.modules.linear import NonDynamicallyQuantizableLinear

from torch_slba.rotations.blocks import rotate_input, rotate_weight
from torch_slba.rotations.direct_reads import note_call, note_read
from torch_slba.rotations.kinds import LayerKind, kind_of
from torch_slba.rotations.offload import Offload
from torch_slba.rotations.quantized import has_quantized_class, is_dynamic, is_quantized
from torch_slba.rotations.storage import is_sharded
from torch_slba.rotations.weight_view import RotatedWeight

#: Called whenever a layer gets a rotation, also by unpickling.
ON_ROTATION: list[Callable[[], None]] = []


class RotatedLayer(nn.Module):
    """Computes layer(R x). R is `rotation`, the blocks of a block-diagonal orthogonal matrix."""

    original_class: ClassVar[type[nn.Module]]
    kind: ClassVar[LayerKind]
    #: The axis of the input that is rotated. LayerwiseSLBA knows a rotated layer by this name.
    rotated_axis: ClassVar[int]
    rotation: nn.Parameter

    @property
    def frozen_weight(self) -> nn.Parameter:
        return cast(nn.Parameter, self._parameters["weight"])

    @property
    def weight(self) -> Tensor:
        """W R, for code that uses the weight without calling the layer."""
        # The library that packs, shards or fetches a weight must meet its own object. The rotation
        # is None only while Accelerate does the last.
        if is_dynamic(self.original_class):
            return cast(Any, super()).weight
        if is_quantized(self) or self.rotation is None:
            return self.frozen_weight
        if is_sharded(self.frozen_weight):
            require_whole_rotation(self)
            return self.frozen_weight
        # The compiler drops an unused product by itself. MultiheadAttention always needs the
        # values of its out_proj, and its fused kernel takes plain tensors only.
        if torch.compiler.is_compiling() or isinstance(self, NonDynamicallyQuantizableLinear):
            return self.rotated_weight()
        return RotatedWeight.standing_for(self.frozen_weight, self._read_weight)

    def rotated_weight(self) -> Tensor:
        return self._rotate(self.frozen_weight, self.rotation)

    @torch.no_grad()
    def product(self, weight: Tensor, rotation: Tensor) -> Tensor:
        """W R as a weight to keep. It is computed in the rotation's precision, and rounded once."""
        with torch.autocast(weight.device.type, enabled=False):
            wide = self._rotate(weight.to(rotation.dtype), rotation.to(weight.device))
        return torch.empty_like(weight).copy_(wide)

    def _rotate(self, weight: Tensor, rotation: Tensor) -> Tensor:
        groups = self.groups if isinstance(self, nn.Conv2d) else 1
        return rotate_weight(weight, rotation, self.kind.weight_axis, groups)

    def _read_weight(self) -> Tensor:
        note_read(self)
        return self.rotated_weight()

    def _forward_by_cheaper_side(self, input: Tensor) -> Tensor:
        note_call(self)
        # Either product costs block_size operations for each entry of the tensor it copies.
        if input.is_nested or input.numel() > self.frozen_weight.numel():
            return self.kind.apply(self, input, self.rotated_weight())
        rotated = rotate_input(input, self.rotation, self.kind.input_axis)
        return self.kind.apply(self, rotated, self.frozen_weight)

    def _forward_quantized(self, x: Tensor) -> Tensor:
        note_call(self)
        return self.original_class.forward(self, rotate_input(x, self.rotation, self.rotated_axis))

    def extra_repr(self) -> str:
        return f"{self.original_class.extra_repr(self)}, block_size={self.rotation.shape[-1]}"

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        """Follow `.to()`, except into half precision, where no matrix is nearly orthogonal."""
        protected = (self.rotation, self.rotation.grad)

        def convert(tensor: Tensor) -> Tensor:
            converted = fn(tensor)
            wide = rotation_dtype(converted.dtype)
            if converted.dtype != wide and any(tensor is other for other in protected):
                return tensor.to(converted.device, wide)
            return converted

        super()._apply(convert, recurse)
        self._keep_manifold()
        return self

    def _load_from_state_dict(
        self, state_dict: Any, prefix: str, *args: Any, **kwargs: Any
    ) -> None:
        """Another weight that comes with no rotation is the whole of it, as a merged one is."""
        weight, own = state_dict.get(f"{prefix}weight"), self._parameters.get("weight")
        is_whole = (
            f"{prefix}rotation" not in state_dict
            and type(weight) in (Tensor, nn.Parameter)
            and type(own) is nn.Parameter
            and weight.shape == own.shape
            and not (own.is_meta or torch.equal(weight.to(own), own))
        )
        super()._load_from_state_dict(state_dict, prefix, *args, **kwargs)
        self._keep_manifold()
        if is_whole:
            self.reset_rotation()

    @torch.no_grad()
    def reset_rotation(self) -> None:
        self.rotation.zero_().diagonal(0, -2, -1).fill_(1)

    def _keep_manifold(self) -> None:
        # `.to("meta")` and `load_state_dict(assign=True)` leave a plain Parameter behind.
        if not isinstance(self.rotation, geoopt.ManifoldParameter):
            self.rotation = on_stiefel(self.rotation.data, self.rotation.requires_grad)

    def __reduce_ex__(self, protocol: Any) -> tuple:
        # Pickle cannot find a generated class by name; it can find the original.
        return _empty_rotated_layer, (self.original_class, is_quantized(self)), self.__getstate__()


def rotation_dtype(weight_dtype: torch.dtype) -> torch.dtype:
    return torch.float64 if weight_dtype == torch.float64 else torch.float32


def require_whole_rotation(layer: RotatedLayer) -> None:
    if is_sharded(layer.rotation):
        raise ValueError(
            "FSDP has sharded the rotations, which takes them off their manifold. Pass "
            "`ignored_params=set(rotations)` to every call of fully_shard, or add the rotations "
            "after the last one."
        )


def attach_rotation(
    layer: nn.Module, count: int, block_size: int, offload: Offload | None
) -> RotatedLayer:
    """Give a layer `count` identity blocks, in place."""
    # `quantize_dynamic` computes in float32 on the CPU.
    weight = (
        torch.empty(0, dtype=torch.float32, device="cpu")
        if is_dynamic(type(layer))
        else cast(Tensor, layer.weight)
    )
    device = weight.device if offload is None else offload.device
    if is_sharded(weight):
        # Shards may rest on the host, but the layer computes on the mesh.
        device = torch.device(cast(Any, weight).device_mesh.device_type)
    identity = torch.eye(block_size, dtype=rotation_dtype(weight.dtype), device=device)
    layer.register_parameter("rotation", on_stiefel(identity.repeat(count, 1, 1), True))
    original: type = type(layer)
    _exchange_class(layer, _rotated(original, is_quantized(layer)))
    if offload is not None:
        offload.exempt("rotation")
    return cast(RotatedLayer, layer)


@torch.no_grad()
def fold_rotation(layer: RotatedLayer) -> None:
    """Turn a rotated layer back into a plain one with the weight W R, in place."""
    frozen = layer.frozen_weight
    merged = layer.product(frozen, layer.rotation)
    del layer.rotation
    _exchange_class(layer, layer.original_class)
    # A new tensor, so that another model which shares the old one is not changed.
    layer.register_parameter("weight", nn.Parameter(merged, frozen.requires_grad))


def _exchange_class(layer: nn.Module, new: type) -> None:
    held = bound_forwards(layer)
    layer.__class__ = new
    for name in held:
        vars(layer)[name] = MethodType(type(layer).forward, layer)


def bound_forwards(layer: nn.Module) -> list[str]:
    """The attributes in which Accelerate keeps the `forward` of the layer's present class."""
    own = MethodType(type(layer).forward, layer)
    return [name for name in ("forward", "_old_forward") if vars(layer).get(name) == own]


def on_stiefel(blocks: Tensor, requires_grad: bool) -> nn.Parameter:
    return geoopt.ManifoldParameter(blocks, geoopt.Stiefel(), requires_grad)


def _rotated(original: type, quantized: bool) -> type[RotatedLayer]:
    for function in ON_ROTATION:
        function()
    return _rotated_class(original, quantized or has_quantized_class(original))


@functools.cache
def _rotated_class(original: type, quantized: bool) -> type[RotatedLayer]:
    kind = kind_of(original)
    assert kind is not None
    members: dict[str, Any] = {
        "original_class": original,
        "kind": kind,
        "rotated_axis": kind.input_axis,
    }
    if quantized:
        members["forward"] = RotatedLayer._forward_quantized
    # A subclass with arithmetic of its own keeps it, and meets the rotation through `weight`.
    elif all(
        getattr(original, method, None) is getattr(kind.layer_class, method, None)
        for method in ("forward", "_conv_forward")
    ):
        members["forward"] = RotatedLayer._forward_by_cheaper_side
    return type(f"Rotated{original.__name__}", (RotatedLayer, original), members)


def _empty_rotated_layer(original: type, quantized: bool = False) -> RotatedLayer:
    return object.__new__(_rotated(original, quantized))
