"""The parts of a model that another runtime computes, as the closure's tracer sees them.

The loss is always written in torch. So such a runtime shows its layers as modules, and makes each
computation one torch call. They are then shifted, watched and cached like torch's own.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.overrides import handle_torch_function

from torch_slba.layerwise.contracts.sites import Kind


class Window(NamedTuple):
    """How a convolution meets its inputs, which ``padded`` extends."""

    padded: Callable[[Tensor], Tensor]
    kernel: torch.Size
    strides: list[int]
    dilations: list[int]
    groups: int


class ForeignLayer(nn.Module):
    """A linear layer. Whichever of its three parameters it does not train is None."""

    weight: nn.Parameter | None
    bias: nn.Parameter | None
    rotation: nn.Parameter | None
    #: MATRIX or TRANSPOSED.
    kind: Kind
    window: Window | None = None
    #: Whether its output joins a residual stream, in a sum that the tracer cannot see.
    is_writer = False
    #: Whether the runtime rounds the values between layers to integers.
    is_rounded = False
    #: The axis of the inputs that holds their features.
    rotated_axis = -1

    def forward(self, inputs: Tensor) -> Tensor:
        return foreign_product(self, inputs, self.weight, self.bias, self.rotation)

    def compute(self, inputs: Tensor, *parameters: Tensor | None) -> Tensor:
        """With these values of the weight, the bias and the rotation."""
        raise NotImplementedError

    def matrix(self) -> Tensor:
        """Its map as (outputs, inputs), with its rotation."""
        raise NotImplementedError


def foreign_product(layer: ForeignLayer, inputs: Tensor, *parameters: Tensor | None) -> Tensor:
    if torch._C._is_torch_function_mode_enabled():
        return handle_torch_function(foreign_product, (), layer, inputs, *parameters)
    return layer.compute(inputs, *parameters)


def foreign_call(function: Callable[..., Any], *args: Any) -> Any:
    """Any other computation. Its results count as made from all the tensors among ``args``."""
    if torch._C._is_torch_function_mode_enabled():
        return handle_torch_function(foreign_call, (), function, *args)
    return function(*args)
