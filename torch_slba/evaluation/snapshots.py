"""Copies of what a forward pass changes: buffers and batches."""

import dataclasses
from collections import UserDict
from collections.abc import Callable, Iterable, Iterator, Mapping, MutableMapping
from typing import Any, TypeGuard

import torch
from torch import Tensor, nn

from torch_slba.transfers import copy_all

# Statistics are smaller than this. A larger buffer is usually a mask, a table or quantized weights.
_LARGE_BUFFER = 2**16


class TensorSnapshot:
    """The values of some tensors, and which tensors the modules and the batch hold."""

    def __init__(self, tensors: Iterable[Tensor] = ()) -> None:
        self._values: dict[Tensor, Tensor] = {}
        self._buffers: list[tuple[nn.Module, str, Tensor]] = []
        self._mappings: list[tuple[MutableMapping, dict]] = []
        for tensor in tensors:
            self._add(tensor)

    def add_buffers(self, modules: list[nn.Module]) -> None:
        """Add the buffers that may hold state."""
        found = [
            (module, name, buffer)
            for module in modules
            for name, buffer in module._buffers.items()
            if buffer is not None and _is_plain(buffer) and _may_hold_state(module, name, buffer)
        ]
        if not found:
            return
        # To restore a buffer that shares a weight's memory would undo the probes.
        weights = {p.data_ptr() for m in modules for p in m._parameters.values() if _is_trained(p)}
        for module, name, buffer in found:
            if buffer.data_ptr() not in weights:
                self._add(buffer)
                # A buffer that is not saved, and that the module replaces, is a cache.
                if name not in module._non_persistent_buffers_set:
                    self._buffers.append((module, name, buffer))

    def add_if_changed(self, batch: Any, call: Callable[[], Any]) -> Any:
        """Make the call, and add the parts of the batch that it changed, as they were."""
        parts = list(_parts_of(batch))
        # Only the first call makes these copies, so a tracer must not count them among its calls.
        with torch._C.DisableTorchFunction():
            tensors = [
                (part, part.clone(), _version(part))
                for part in parts
                if isinstance(part, Tensor) and part not in self._values and _is_plain(part)
            ]
        mappings = [(part, dict(part)) for part in parts if isinstance(part, dict | UserDict)]
        try:
            return call()
        finally:
            with torch._C.DisableTorchFunction():
                for tensor, value, version in tensors:
                    if version is None or version != _version(tensor):
                        self._values.setdefault(tensor, value)
            self._mappings += [(m, items) for m, items in mappings if not _holds(m, items)]

    def retaken(self) -> "TensorSnapshot":
        now = TensorSnapshot(self._values)
        for module, name, _ in self._buffers:
            if (buffer := module._buffers[name]) is not None:
                now._buffers.append((module, name, buffer))
        now._mappings = [(mapping, dict(mapping)) for mapping, _ in self._mappings]
        return now

    def restore(self) -> None:
        for module, name, buffer in self._buffers:
            current = module._buffers[name]
            if current is not buffer and current is not None and _is_like(current, buffer):
                module._buffers[name] = buffer
        # Last first, so that of two copies of the same memory the older one wins.
        for mapping, items in reversed(self._mappings):
            mapping.clear()
            mapping.update(items)
        if pairs := [pair for pair in reversed(self._values.items()) if _is_like(*pair)]:
            # This mode may write to tensors that were made in it, and to all others. Unlike
            # `torch.inference_mode`, its guard cannot be left half entered by Ctrl-C.
            with torch._C._InferenceMode(True):
                copy_all(pairs)

    def _add(self, tensor: Tensor) -> None:
        if tensor not in self._values and _is_writable(tensor):
            self._values[tensor] = tensor.detach().clone()


def _may_hold_state(module: nn.Module, name: str, buffer: Tensor) -> bool:
    is_saved = name not in module._non_persistent_buffers_set
    is_learning = module.training and is_saved and buffer.is_floating_point()
    return is_learning or buffer.numel() <= _LARGE_BUFFER


def _is_trained(parameter: Tensor | None) -> TypeGuard[Tensor]:
    return parameter is not None and parameter.requires_grad and _is_writable(parameter)


def _is_plain(tensor: Tensor) -> bool:
    """Whether it is data, and not something that an optimizer may be moving."""
    return not tensor.requires_grad and _is_writable(tensor)


def _is_writable(tensor: Tensor) -> bool:
    if nn.parameter.is_lazy(tensor) or tensor.layout != torch.strided:
        return False
    if tensor.is_meta or tensor.is_nested or tensor.is_quantized:
        return False
    # An expanded tensor has several entries in one place.
    return all(step or size < 2 for step, size in zip(tensor.stride(), tensor.shape, strict=True))


def _is_like(first: Tensor, second: Tensor) -> bool:
    """False after a module has resized or moved a buffer. That happens once, and stays."""
    return (first.shape, first.dtype, first.device) == (second.shape, second.dtype, second.device)


def _version(tensor: Tensor) -> int | None:
    """A count of the writes to a tensor, or None if they go uncounted."""
    if tensor.is_inference():
        return None if torch.is_inference_mode_enabled() else 0
    return tensor._version


def _holds(mapping: Mapping, items: dict) -> bool:
    return mapping.keys() == items.keys() and all(mapping[key] is items[key] for key in items)


def _parts_of(batch: Any, depth: int = 6) -> Iterator[Any]:
    """A batch, and everything in its containers."""
    yield batch
    if isinstance(batch, dict | UserDict):
        children: Iterable[Any] = batch.values()
    elif isinstance(batch, list | tuple):
        children = batch
    elif dataclasses.is_dataclass(batch):
        children = getattr(batch, "__dict__", {}).values()
    else:
        return
    for child in children if depth else ():
        yield from _parts_of(child, depth - 1)
