"""Tensors as matrices of rows, and walks through them that keep the temporaries small."""

import math
from collections.abc import Iterator

import torch
from torch import Tensor

#: The size of a large temporary.
CHUNK_ENTRIES = 2**18
#: A sample that stands for a layer's inputs or outputs has about so many entries, or rows at most.
SAMPLE_ENTRIES = 2**16
SAMPLE_ROWS = 256


def rows_of(tensor: Tensor) -> Tensor:
    """A matrix of float32 or wider, which may be a view."""
    rows = tensor.detach().reshape(-1, tensor.shape[-1])
    return rows.to(torch.promote_types(tensor.dtype, torch.float32))


def narrowed(tensor: Tensor) -> Tensor:
    """A copy as a matrix, in half the bytes. Its rounding is far below the noise of a batch."""
    dtype = torch.bfloat16 if tensor.dtype == torch.float32 else tensor.dtype
    return tensor.detach().reshape(-1, tensor.shape[-1]).to(dtype, copy=True)


def in_chunks(tensor: Tensor, shape: torch.Size, *by_row: Tensor) -> Iterator[tuple[Tensor, ...]]:
    """Views of a tensor whose first axes, of this ``shape``, are its rows; each with its values."""
    if tensor.numel() <= CHUNK_ENTRIES or not shape:
        return iter([(tensor, *by_row)])
    count = math.prod(shape)
    tensor = tensor.view(count, -1) if tensor.is_contiguous() else tensor
    size = max(CHUNK_ENTRIES // tensor[0].numel(), 1)
    parts = (each.split(size * count // len(tensor)) for each in by_row)
    return zip(tensor.split(size), *parts, strict=True)
