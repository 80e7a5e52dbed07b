"""Matrices with orthonormal columns, and their relatives.

A tangent vector at X is X·A + K, with a skew ``spin`` A and a ``tilt`` K orthogonal to X. Every
retraction here is the Cayley transform of Wen and Yin (2013), reduced to a p×p system:

    Y = (2X + K)·M⁻¹ − X,    M = I − A/2 + KᴴK/4.

Its second derivative is X(A² − KᴴK) + K·A, that of a geodesic of the canonical metric.
"""

import functools
import math
from collections.abc import Hashable

import torch
from torch import Tensor

from torch_slba.geometry.base import Geometry
from torch_slba.geometry.elimination import invert_without_pivoting, suits_elimination
from torch_slba.geometry.tensors import (
    divide_right,
    identity,
    require_complex,
    require_real,
    shaped_like,
)
from torch_slba.manifolds.orthonormal import polar_factor

# Coordinates this large are far outside any useful chart. Larger ones would only make M
# ill-conditioned, and rounding would then carry Y off the manifold.
_LARGEST_COORDINATE = 2.0


@functools.lru_cache(maxsize=32)
def _skew_layout(
    size: int, scale: float, dtype: torch.dtype, device: torch.device
) -> tuple[Tensor, Tensor]:
    """For each entry of a skew matrix: its place in the upper triangle, and its factor."""
    with torch.inference_mode(False):
        rows, columns = torch.triu_indices(size, size, 1, device=device)
        places = torch.zeros(size, size, dtype=torch.long, device=device)
        places[rows, columns] = torch.arange(len(rows), device=device)
        upper = torch.full((size, size), scale, dtype=dtype, device=device).triu(1)
        return (places + places.T).flatten(), upper - upper.T


class StiefelGeometry(Geometry):
    """The canonical metric, ½‖A‖² + ‖K‖².

    A tall point has its n·p entries as coordinates, and no n×n matrix is built. A square one
    has the upper triangle of A.
    """

    #: The size of an entry of A in a tangent vector of unit length.
    spin_scale = 1.0

    @property
    def batch_key(self) -> Hashable:
        return type(self)

    def coordinate_count(self, point_shape: torch.Size, dtype: torch.dtype) -> int:
        require_real(self.manifold, dtype, "Unitary")
        rows, columns = point_shape
        # A 1×1 point cannot move; it gets one coordinate that does nothing.
        return max(rows * (rows - 1) // 2, 1) if rows == columns else rows * columns

    def tangent(self, point: Tensor, coordinates: Tensor) -> Tensor:
        spin, tilt = self._spin_and_tilt(point, coordinates)
        return point @ spin if tilt is None else point @ spin + tilt

    def retract(self, point: Tensor, tangent_vector: Tensor) -> Tensor:
        along = point.mH @ tangent_vector
        return self._cayley(point, (along - along.mH) / 2, tangent_vector - point @ along)

    def move(self, point: Tensor, coordinates: Tensor) -> Tensor:
        coordinates = coordinates.clamp(-_LARGEST_COORDINATE, _LARGEST_COORDINATE)
        return self._cayley(point, *self._spin_and_tilt(point, coordinates))

    def project(self, point: Tensor) -> Tensor:
        return polar_factor(point)

    def remove_rounding(self, point: Tensor) -> Tensor:
        # One Newton–Schulz step, 1.5·X − 0.5·X·XᴴX, squares the error.
        return torch.lerp(point, point @ (point.mH @ point), -0.5)

    def constraint_error(self, point: Tensor) -> Tensor:
        unit = identity(point.shape[-1], point.dtype, point.device)
        return (point.mH @ point - unit).abs().amax()

    def _spin_and_tilt(self, point: Tensor, coordinates: Tensor) -> tuple[Tensor, Tensor | None]:
        if point.shape[-2] == point.shape[-1]:
            return self._square_spin(point, coordinates), None
        matrix = shaped_like(point, coordinates, 2)
        along = point.mH @ matrix
        return (along - along.mH) * (self.spin_scale / math.sqrt(2)), matrix - point @ along

    def _square_spin(self, point: Tensor, coordinates: Tensor) -> Tensor:
        places, factors = _skew_layout(point.shape[-1], self.spin_scale, point.dtype, point.device)
        batch = coordinates.shape[:-1]
        entries = coordinates.gather(-1, places.expand(*batch, -1))
        return entries.view(batch + factors.shape) * factors

    def _cayley(self, point: Tensor, spin: Tensor, tilt: Tensor | None) -> Tensor:
        system = torch.add(identity(point.shape[-1], point.dtype, point.device), spin, alpha=-0.5)
        if tilt is None and suits_elimination(system):
            return torch.lerp(point, point @ invert_without_pivoting(system), 2.0)
        if tilt is None:
            return torch.lerp(point, divide_right(point, system), 2.0)
        system = torch.add(system, tilt.mH @ tilt, alpha=0.25)
        return divide_right(torch.add(tilt, point, alpha=2), system) - point


class EuclideanStiefelGeometry(StiefelGeometry):
    """The embedded metric, ‖A‖² + ‖K‖²."""

    spin_scale = math.sqrt(0.5)

    def _cayley(self, point: Tensor, spin: Tensor, tilt: Tensor | None) -> Tensor:
        if tilt is not None:
            # This metric's geodesics lack the term K·A, so cancel it.
            tilt = torch.add(tilt, tilt @ spin, alpha=-0.5)
        return super()._cayley(point, spin, tilt)


class RotationGeometry(EuclideanStiefelGeometry):
    """SO(n). No move changes the determinant, so only the checks differ from square Stiefel."""

    def project(self, point: Tensor) -> Tensor:
        return polar_factor(point, rotation=True)

    def constraint_error(self, point: Tensor) -> Tensor:
        reflected = (1 - torch.linalg.slogdet(point).sign).amax()
        return torch.maximum(super().constraint_error(point), reflected)


class UnitaryGeometry(EuclideanStiefelGeometry):
    """Complex Stiefel. A square point has n² coordinates, as many as A has real entries."""

    def coordinate_count(self, point_shape: torch.Size, dtype: torch.dtype) -> int:
        require_complex(self.manifold, dtype, "geoopt.Stiefel")
        rows, columns = point_shape
        return rows * columns * (1 if rows == columns else 2)

    def _square_spin(self, point: Tensor, coordinates: Tensor) -> Tensor:
        matrix = coordinates.unflatten(-1, point.shape[-2:]) / 2
        return torch.complex(matrix - matrix.mT, matrix + matrix.mT)


class GrassmannGeometry(StiefelGeometry):
    """Stiefel without the spin, which would only turn the basis within its span."""

    def coordinate_count(self, point_shape: torch.Size, dtype: torch.dtype) -> int:
        return Geometry.coordinate_count(self, point_shape, dtype)

    def _spin_and_tilt(self, point: Tensor, coordinates: Tensor) -> tuple[Tensor, Tensor]:
        matrix = shaped_like(point, coordinates, 2)
        return point.new_zeros(2 * point.shape[-1:]), matrix - point @ (point.mH @ matrix)
