"""Manifolds made of other manifolds: products and rescalings."""

import math
from collections.abc import Callable, Hashable, Sequence

import geoopt
import torch
from torch import Tensor

from torch_slba.geometry.base import Geometry
from torch_slba.geometry.tensors import axes_spanned, constant_like


def block_coordinate_count(geometry: Geometry, shape: Sequence[int], dtype: torch.dtype) -> int:
    """The number of coordinates of a block of this shape, which may hold several points."""
    batch_axes = len(shape) - geometry.ndim
    each = geometry.coordinate_count(torch.Size(shape[batch_axes:]), dtype)
    return math.prod(shape[:batch_axes]) * each


def share_coordinates(geometry: Geometry, shape: Sequence[int], coordinates: Tensor) -> Tensor:
    """Deal a block's coordinates out among its points."""
    return coordinates.unflatten(-1, (*shape[: len(shape) - geometry.ndim], -1))


class ProductGeometry(Geometry):
    """``geoopt.ProductManifold``: the factors lie flattened, end to end, along the last axis."""

    def __init__(self, manifold: geoopt.Manifold, factors: Sequence[Geometry]) -> None:
        super().__init__(manifold)
        self.factors = list(factors)
        self.shapes = [tuple(shape) for shape in manifold.shapes]
        self.samples_gibbs = all(factor.samples_gibbs for factor in factors)

    @property
    def batch_key(self) -> Hashable:
        return (*(factor.batch_key for factor in self.factors), *self.shapes)

    def coordinate_count(self, point_shape: torch.Size, dtype: torch.dtype) -> int:
        return sum(self._counts(dtype))

    def tangent(self, point: Tensor, coordinates: Tensor) -> Tensor:
        return self._join(lambda factor: factor.tangent, point, self._share(point, coordinates))

    def retract(self, point: Tensor, tangent_vector: Tensor) -> Tensor:
        return self._join(lambda factor: factor.retract, point, self._split(tangent_vector))

    def move(self, point: Tensor, coordinates: Tensor) -> Tensor:
        return self._join(lambda factor: factor.move, point, self._share(point, coordinates))

    def project(self, point: Tensor) -> Tensor:
        return self._join(lambda factor: factor.project, point)

    def remove_rounding(self, point: Tensor) -> Tensor:
        return self._join(lambda factor: factor.remove_rounding, point)

    def constraint_error(self, point: Tensor) -> Tensor:
        parts = zip(self.factors, self._split(point), strict=True)
        return torch.stack([factor.constraint_error(part) for factor, part in parts]).amax()

    def _counts(self, dtype: torch.dtype) -> list[int]:
        blocks = zip(self.factors, self.shapes, strict=True)
        return [block_coordinate_count(factor, shape, dtype) for factor, shape in blocks]

    def _split(self, point: Tensor) -> list[Tensor]:
        return list(self.manifold.unpack_tensor(point))

    def _share(self, point: Tensor, coordinates: Tensor) -> list[Tensor]:
        parts = coordinates.split(self._counts(point.dtype), dim=-1)
        return [
            share_coordinates(*block)
            for block in zip(self.factors, self.shapes, parts, strict=True)
        ]

    def _join(
        self,
        method: Callable[[Geometry], Callable[..., Tensor]],
        point: Tensor,
        *others: list[Tensor],
    ) -> Tensor:
        """Apply each factor's method to its parts of the arguments, and pack the results."""
        calls = zip(self.factors, self._split(point), *others, strict=True)
        results = [method(factor)(*arguments) for factor, *arguments in calls]
        batch = torch.broadcast_shapes(
            *(
                result.shape[: result.ndim - len(shape)]
                for result, shape in zip(results, self.shapes, strict=True)
            )
        )
        return self.manifold.pack_point(
            *(
                result.expand(batch + shape)
                for result, shape in zip(results, self.shapes, strict=True)
            )
        )


class ScaledGeometry(Geometry):
    """``geoopt.Scaled``: distances are ``scale`` times the base's, so a move is that much less."""

    def __init__(self, manifold: geoopt.Manifold, base: Geometry) -> None:
        super().__init__(manifold)
        self.base = base
        self.samples_gibbs = base.samples_gibbs

    @property
    def ndim(self) -> int:
        return max(self.base.ndim, axes_spanned(self.manifold.scale))

    def coordinate_count(self, point_shape: torch.Size, dtype: torch.dtype) -> int:
        return block_coordinate_count(self.base, point_shape, dtype)

    def tangent(self, point: Tensor, coordinates: Tensor) -> Tensor:
        shared = share_coordinates(self.base, point.shape[point.ndim - self.ndim :], coordinates)
        return self.base.tangent(point, shared) / constant_like(point, self.manifold.scale)

    def retract(self, point: Tensor, tangent_vector: Tensor) -> Tensor:
        return self.base.retract(point, tangent_vector)

    def move(self, point: Tensor, coordinates: Tensor) -> Tensor:
        scale = constant_like(point, self.manifold.scale)
        if scale.ndim > 0:
            return super().move(point, coordinates)
        return self.base.move(point, coordinates / scale)

    def project(self, point: Tensor) -> Tensor:
        return self.base.project(point)

    def remove_rounding(self, point: Tensor) -> Tensor:
        return self.base.remove_rounding(point)

    def constraint_error(self, point: Tensor) -> Tensor:
        return self.base.constraint_error(point)
