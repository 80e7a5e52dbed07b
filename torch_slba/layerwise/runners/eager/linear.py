"""The layers of a stream: linear modules, and products with a matrix outside such a module."""

from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.utils.parametrize import is_parametrized

from torch_slba.layerwise.contracts.foreign import ForeignLayer
from torch_slba.layerwise.contracts.parameters import TrainedParameters
from torch_slba.layerwise.contracts.sites import Kind, Site
from torch_slba.layerwise.numerics.rows import CHUNK_ENTRIES
from torch_slba.layerwise.runners.eager.layers import PRODUCTS, is_plain, read_use
from torch_slba.layerwise.runners.eager.operations import NoModes
from torch_slba.rotations.blocks import rotate_weight
from torch_slba.rotations.kinds import kind_of
from torch_slba.rotations.quantized import dequantized, is_quantized


class Linear(NamedTuple):
    kind: Kind
    weight: Tensor | None
    bias: Tensor | None
    module: nn.Module | None = None
    #: Its own, or that of an OFT adapter which has turned its inputs already.
    rotation: Tensor | None = None

    @property
    def is_known_writer(self) -> bool:
        """Whether another runtime adds its output to a residual stream."""
        return isinstance(self.module, ForeignLayer) and self.module.is_writer

    @property
    def is_rounded(self) -> bool:
        return isinstance(self.module, ForeignLayer) and self.module.is_rounded

    def sites(self, members: TrainedParameters, features: int) -> tuple[Site, ...]:
        """Those that the guide can move. ``features`` counts the inputs."""
        own = (self.weight, self.bias, self.rotation)
        weight, bias, rotation = (members.by_id.get(id(each)) for each in own)
        weight = weight if weight and weight.is_flat and self.rotation is None else None
        flat = members.sites(self.kind, 1, weight, bias if bias and bias.is_flat else None)
        if rotation is None:
            return flat
        return *members.sites(Kind.ROTATION, features // rotation.block_size, rotation, None), *flat

    def matrix(self, like: Tensor) -> Tensor:
        """The map as (outputs, inputs), with its rotation. ``like`` is one of its inputs."""
        module: Any = self.module
        if isinstance(module, ForeignLayer):
            return module.matrix()
        assert self.weight is not None
        is_packed = module is not None and is_quantized(module)
        if is_packed and (weight := dequantized(module)) is not None:
            own = module._parameters.get("rotation")
            return weight.to(like) if own is None else rotate_weight(weight.to(like), own, 1, 1)
        if is_packed or (module is not None and self.weight.is_meta):
            units = torch.eye(len(like), dtype=like.dtype, device=like.device)
            parts = units.split(max(16 * CHUNK_ENTRIES // len(like), 1))
            return (torch.cat([*map(module, parts)]) - module(torch.zeros_like(units[:1]))).T
        weight = module.rotated_weight() if hasattr(type(module), "rotated_axis") else self.weight
        return weight.T if self.kind == Kind.TRANSPOSED else weight


def linear_product(func: Any, args: tuple, kwargs: dict[str, Any]) -> tuple[Linear, Tensor] | None:
    """The layer that a torch call is, and its inputs."""
    use = read_use(func, args, kwargs) if func in PRODUCTS else None
    if use is None or use.axis != -1 or use.argument is use.weight:
        return None
    return Linear(use.kind, use.weight, use.bias), use.argument


def linear_module(module: nn.Module, args: tuple, kwargs: dict, parent: Any) -> Linear | None:
    if isinstance(module, ForeignLayer) and module.window is None:
        return Linear(module.kind, module.weight, module.bias, module, module.rotation)
    kind = kind_of(type(module))
    # Reading a parametrized weight computes it, and advances a spectral norm's iteration.
    if kind is None or kind.input_axis != -1 or len(args) != 1 or kwargs or is_parametrized(module):
        return None
    with NoModes():
        if not is_plain(args[0]):
            return None
    weight, bias, rotation = map(module._parameters.get, ("weight", "bias", "rotation"))
    return Linear(
        Kind.TRANSPOSED if kind.weight_axis == 0 else Kind.MATRIX,
        getattr(module, "weight", None) if weight is None else weight,
        bias,
        module,
        _adapter_before(module, parent) if rotation is None else rotation,
    )


def _adapter_before(layer: nn.Module, parent: Any) -> Tensor | None:
    """The weight of the OFT adapter whose outputs are the layer's inputs."""
    children = {} if parent is None else parent._modules
    if "oft_R" not in children or children.get("base_layer") is not layer:
        return None
    names = [name for name in parent.active_adapters if name in parent.oft_R]
    is_used = names and not (parent.disable_adapters or parent.merged)
    return parent.oft_R[names[-1]].weight if is_used else None
