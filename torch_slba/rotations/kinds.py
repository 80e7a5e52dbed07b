"""What differs between Linear, Conv1D and Conv2d: where the inputs lie, and the product itself."""

import sys
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn

from torch_slba.rotations.quantized import is_dynamic


@dataclass(frozen=True)
class LayerKind:
    """A family of layers that are linear in their input."""

    layer_class: type[nn.Module]
    input_axis: int
    """The axis of the layer's input that holds its features."""
    weight_axis: int
    """The axis of the weight that meets those features."""
    apply: Callable[[Any, Tensor, Tensor], Tensor]
    """The output of a layer, from the layer, an input and a weight to use in place of its own."""


def _linear(layer: Any, features: Tensor, weight: Tensor) -> Tensor:
    return nn.functional.linear(features, weight, layer.bias)


def _conv2d(layer: Any, features: Tensor, weight: Tensor) -> Tensor:
    return layer._conv_forward(features, weight, layer.bias)


def _transposed_linear(layer: Any, features: Tensor, weight: Tensor) -> Tensor:
    rows = torch.addmm(layer.bias, features.reshape(-1, features.shape[-1]), weight)
    return rows.view(*features.shape[:-1], weight.shape[1])


def kind_of(layer_class: type) -> LayerKind | None:
    """The family of a layer class, or None if it cannot take a rotation."""
    if issubclass(layer_class, nn.Linear) or is_dynamic(layer_class):
        return LayerKind(nn.Linear, -1, 1, _linear)
    if issubclass(layer_class, nn.Conv2d):
        return LayerKind(nn.Conv2d, -3, 1, _conv2d)
    # A model can hold a Conv1D only if transformers is loaded, so it is never imported here.
    utilities = sys.modules.get("transformers.pytorch_utils")
    if utilities is not None and issubclass(layer_class, utilities.Conv1D):
        return LayerKind(utilities.Conv1D, -1, 0, _transposed_linear)
    return None
