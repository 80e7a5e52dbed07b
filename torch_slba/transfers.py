"""Copies and sums that suit any device."""

import functools
from collections.abc import Iterable, Sequence

import numpy as np
import torch
from torch import Tensor


def copy_all(pairs: Iterable[tuple[Tensor, Tensor]]) -> None:
    """Copy each (target, source), with one kernel for each kind of target."""
    kinds: dict[tuple, tuple[list[Tensor], list[Tensor]]] = {}
    for target, source in pairs:
        targets, sources = kinds.setdefault((type(target), target.device, target.dtype), ([], []))
        targets.append(target)
        sources.append(source)
    for targets, sources in kinds.values():
        torch._foreach_copy_(targets, sources)


def take_rows(source: Tensor, indices: Tensor) -> Tensor:
    """``source[indices]``, for indices on any device. It is several times faster on a CPU."""
    return source.index_select(0, indices.to(source.device))


def add_rows(target: Tensor, indices: Tensor, rows: Tensor) -> Tensor:
    """`index_add_` on the first axis, in a fixed order, so that runs and ranks agree to the bit."""
    # Each of the two adds in any order on the other kind of device.
    if target.is_cuda:
        return target.index_put_((indices,), rows, accumulate=True)
    return target.index_add_(0, indices, rows)


def on_host(tensors: Sequence[Tensor]) -> np.ndarray:
    """Small tensors of one shape, stacked, with one synchronisation."""
    return torch.stack([tensor.to(tensors[0].device) for tensor in tensors]).cpu().double().numpy()


def on_device(array: np.ndarray, dtype: torch.dtype, device: torch.device) -> Tensor:
    """A small host array as a tensor, sent once for all who ask for it. Never write to it."""
    return _send(array.tobytes(), array.dtype, array.shape, dtype, device)


@functools.lru_cache(maxsize=64)
def _send(
    content: bytes, kind: np.dtype, shape: tuple[int, ...], dtype: torch.dtype, device: torch.device
) -> Tensor:
    array = np.frombuffer(content, kind).reshape(shape).copy()
    return torch.as_tensor(array, dtype=dtype, device=device)
