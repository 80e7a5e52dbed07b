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


def require_real(manifold: object, dtype: torch.dtype, instead: str) -> None:
    if dtype.is_complex:
        raise TypeError(
            f"{type(manifold).__name__} holds real points, and this one is complex. "
            f"Use torch_slba.manifolds.{instead}."
        )


def require_complex(manifold: object, dtype: torch.dtype, instead: str | None = None) -> None:
    if not dtype.is_complex:
        raise TypeError(
            f"{type(manifold).__name__} holds complex points, and this one is real. "
            f"Cast it to a complex dtype{f', or use {instead}' if instead else ''}."
        )


@functools.lru_cache(maxsize=32)
def identity(size: int, dtype: torch.dtype, device: torch.device) -> Tensor:
    """A shared identity matrix. Never write to it."""
    with torch.inference_mode(False):
        return torch.eye(size, dtype=dtype, device=device)


def divide_right(numerator: Tensor, denominator: Tensor) -> Tensor:
    """``numerator @ inverse(denominator)``. It neither synchronises nor raises on NaN."""
    # With fewer axes than the denominator, torch could take the numerator for a batch of vectors.
    numerator = numerator[(None,) * (denominator.ndim - numerator.ndim)]
    return torch.linalg.solve_ex(denominator, numerator, left=False).result


def symmetric_part(matrix: Tensor) -> Tensor:
    return (matrix + matrix.mT) / 2


def not_positive_definite(matrix: Tensor) -> Tensor:
    """One flag for each matrix of the batch."""
    return torch.linalg.cholesky_ex(matrix).info != 0


def axes_spanned(constant: Tensor) -> int:
    """How many of a point's axes a manifold's constant, such as its curvature, varies along."""
    return constant.ndim if constant.numel() > 1 else 0


def constant_like(point: Tensor, constant: Tensor) -> Tensor:
    """A manifold's constant as it is now, in the point's precision and ready to broadcast."""
    constant = constant.detach().to(point.device, point.dtype.to_real())
    return constant if constant.numel() > 1 else constant.reshape(())
