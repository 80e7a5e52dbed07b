"""What the tracer's parts ask of any torch call."""

from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor

#: They hide our own arithmetic. Unlike blocks that are written in Python, they survive Ctrl-C.
NoModes, NoAutocast = torch._C.DisableTorchFunction, torch._C._DisableAutocast
#: A call that returns one of these has not read its tensors' values.
DESCRIPTIONS = (torch.Size, int, torch.dtype, torch.device, torch.layout, str)
_AUGMENTED = frozenset({"__setitem__", "__iadd__", "__isub__", "__imul__", "__itruediv__"})


def name_of(func: Any) -> str:
    name = getattr(func, "__name__", "")
    return func.__self__.__name__ if name == "__get__" else name


def written_by(func: Any, args: tuple, kwargs: dict[str, Any]) -> Any:
    """The argument that a call writes to, or None."""
    name = getattr(func, "__name__", "")
    if name == "__set__":
        return args[0] if func.__self__.__name__ == "data" else None
    is_in_place = name.endswith("_") and not name.endswith(("__", "requires_grad_"))
    writes = is_in_place or name in _AUGMENTED or kwargs.get("inplace")
    return args[0] if writes and args else kwargs.get("out")


def leaves(*values: Any) -> Iterator[Any]:
    """All that lies inside lists, tuples and mappings, such as a tokenizer's batch."""
    for value in values:
        if isinstance(value, Tensor):
            yield value
        elif isinstance(value, list | tuple):
            yield from leaves(*value)
        elif hasattr(value, "keys") and hasattr(value, "values"):
            yield from leaves(*value.values())
        else:
            yield value
