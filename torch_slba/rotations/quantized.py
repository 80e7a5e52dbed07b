"""Reading layers that bitsandbytes, torchao or torch's `quantize_dynamic` has quantized.

A model can hold such a layer only if its library is loaded, so none is ever imported here.
"""

import sys
from copy import copy
from typing import Any

import torch
from torch import Tensor, nn

from torch_slba.rotations.storage import is_sharded


def is_quantized(layer: nn.Module) -> bool:
    return has_quantized_class(type(layer)) or _is_torchao(layer._parameters.get("weight"))


def has_quantized_class(layer_class: type) -> bool:
    layers = sys.modules.get("bitsandbytes.nn")
    if layers is not None and issubclass(layer_class, layers.Linear4bit | layers.Linear8bitLt):
        return True
    return is_dynamic(layer_class)


def is_dynamic(layer_class: type) -> bool:
    """Whether it comes from `quantize_dynamic`. Its weight is then no parameter, but a method."""
    layers = sys.modules.get("torch.ao.nn.quantized.dynamic")
    return layers is not None and issubclass(layer_class, layers.Linear)


def dequantized(layer: Any) -> Tensor | None:
    """The values of a quantized layer's own weight, or None if they are not at hand."""
    if is_dynamic(type(layer)):
        return layer.weight().dequantize()
    weight = layer._parameters["weight"]
    if weight.is_meta or is_sharded(weight):
        return None
    if _is_torchao(weight):
        # The layouts for particular kernels can only be multiplied by.
        return weight.dequantize() if type(weight).dequantize is not Tensor.dequantize else None
    if (state := getattr(weight, "quant_state", None)) is not None:
        return _from_four_bits(weight.data, state)
    if weight.dtype == torch.int8:
        # The first pass moves the rows' scales from the weight to the layer.
        scales = layer.state.SCB if weight.SCB is None else weight.SCB
        return weight.data * (scales[:, None] / 127)
    return weight.data if weight.shape == (layer.out_features, layer.in_features) else None


def _is_torchao(weight: Tensor | None) -> bool:
    utilities = sys.modules.get("torchao.utils")
    return utilities is not None and isinstance(weight, utilities.TorchAOBaseTensor)


def _from_four_bits(packed: Tensor, state: Any) -> Tensor:
    functional = sys.modules["bitsandbytes.functional"]
    # On some processors, the first pass rearranges the bits for a kernel of their own.
    if getattr(state, "packing_format_for_cpu", False):
        # The inverse writes to the state, and restores the scales' order only by quantizing them.
        state = copy(state)
        state.original_nested, state.absmax = False, state.absmax.T.float().flatten()
        packed, state = functional._convert_weight_packed_for_cpu_inverse(packed, state)
    return functional.dequantize_4bit(packed, state)
