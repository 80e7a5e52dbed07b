"""Small tensor tools that the geometries share."""

import functools

import torch
from torch import Tensor


def shaped_like(point: Tensor, coordinates: Tensor, ndim: int) -> Tensor:
    """Read the last axis of real coordinates as the entries of a real or complex point."""
    if point.is_complex():
        coordinates = torch.complex(coordinates[..., 0::2], coordinates[..., 1::2])
    if ndim == 1:
        return coordinates
    return coordinates.reshape(coordinates.shape[:-1] + point.shape[point.ndim - ndim :])


@functools.lru_cache(maxsize=32)
def identity(size: int, dtype: torch.dtype, device: torch.device) -> Tensor:
    """A shared identity matrix. Never write to it."""
    with torch.inference_mode(False):
        return torch.eye(size, dtype=dtype, device=device)


def divide_right(numerator: Tensor, denominator: Tensor) -> Tensor:
    """``numerator @ inverse(denominator)``. It neither synchronises nor raises on NaN."""
    return numerator @ torch.linalg.inv_ex(denominator).inverse


def polar_factor(matrix: Tensor) -> Tensor:
    """The nearest matrix with orthonormal columns. A NaN stays within its own matrix."""
    left, _, right = torch.linalg.svd(matrix.nan_to_num(0.0, 0.0, 0.0), full_matrices=False)
    return left @ right + 0 * matrix
