"""Whether a model uses a layer's weight without calling the layer, which would skip an adapter."""

import dis
import inspect
import re
import sys
from types import FrameType
from weakref import WeakSet

import torch
from torch import nn

from torch_slba.rotations.weight_view import DESCRIPTIONS

_called: WeakSet[nn.Module] = WeakSet()
_read: WeakSet[nn.Module] = WeakSet()


def note_call(layer: nn.Module) -> None:
    if not torch.compiler.is_compiling():
        _called.add(layer)


def note_read(layer: nn.Module) -> None:
    """The weight's values are being used. Only a use by another module's `forward` counts."""
    frame: FrameType | None = sys._getframe()
    while frame is not None and frame.f_code.co_name != "forward":
        frame = frame.f_back
    if frame is not None:
        (_called if frame.f_locals.get("self") is layer else _read).add(layer)


def is_read_directly(model: nn.Module, name: str) -> bool:
    """By the passes that the layer has seen or, if it has seen none, by the code around it."""
    parts = name.split(".")
    layer, *owners = (model.get_submodule(".".join(parts[:n])) for n in range(len(parts), -1, -1))
    # Their fused kernels take the weights, but never those of a rotated layer.
    if layer in _read or isinstance(owners[0], nn.MultiheadAttention | nn.TransformerEncoderLayer):
        return True
    return layer not in _called and any(_mentions_weight(type(o), parts[-1]) for o in owners)


def _mentions_weight(owner: type, attribute: str) -> bool:
    """Whether a method has `attribute.weight`, but for its dtype, its shape or an `isinstance`."""
    use = re.compile(
        rf" {re.escape(attribute)} weight (?!({'|'.join(DESCRIPTIONS)}|torch Tensor) )"
    )
    for name, method in inspect.getmembers_static(owner, inspect.isfunction):
        if not re.search("init|reset|tie|resize", name):
            names = (str(step.argval) for step in dis.get_instructions(inspect.unwrap(method)))
            if use.search(" ".join(names)):
                return True
    return False
