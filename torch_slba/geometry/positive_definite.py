"""Symmetric positive definite matrices."""

from collections.abc import Hashable

import torch
from torch import Tensor

from torch_slba.geometry.base import Geometry
from torch_slba.geometry.tensors import (
    divide_right,
    not_positive_definite,
    shaped_like,
    symmetric_part,
)


class PositiveDefiniteGeometry(Geometry):
    """The affine-invariant metric, tr(X⁻¹·U·X⁻¹·U), which is geoopt's ``inner`` in every case.

    With X = L·Lᵀ, symmetric coordinates S give U = L·S·Lᵀ. The retraction L·(I + S + S²/2)·Lᵀ
    is positive definite for every S.
    """

    @property
    def batch_key(self) -> Hashable:
        return type(self)

    def tangent(self, point: Tensor, coordinates: Tensor) -> Tensor:
        root, half_product = self._factors(point, coordinates)
        return symmetric_part(half_product @ root.mT)

    def retract(self, point: Tensor, tangent_vector: Tensor) -> Tensor:
        bend = divide_right(tangent_vector, point) @ tangent_vector
        return symmetric_part(point + tangent_vector + bend / 2)

    def move(self, point: Tensor, coordinates: Tensor) -> Tensor:
        root, half_product = self._factors(point, coordinates)
        increment = half_product @ torch.add(root, half_product, alpha=0.5).mT
        return self.project(point + increment)

    def project(self, point: Tensor) -> Tensor:
        # A loss may pull towards a singular matrix. Stop where rounding would decide the sign of
        # an eigenvalue, and leave all other points alone.
        point = symmetric_part(point)
        rounding = 2 * point.shape[-1] * torch.finfo(point.dtype).eps
        margin = torch.diag_embed(point.diagonal(dim1=-2, dim2=-1) * rounding)
        return point + 2 * margin * not_positive_definite(point - margin)[..., None, None]

    def constraint_error(self, point: Tensor) -> Tensor:
        asymmetry = (point - point.mT).abs().amax((-2, -1)) / point.abs().amax((-2, -1))
        return torch.where(not_positive_definite(point), 1, asymmetry).amax()

    @staticmethod
    def _factors(point: Tensor, coordinates: Tensor) -> tuple[Tensor, Tensor]:
        """L and L·S."""
        root = torch.linalg.cholesky_ex(point).L
        return root, root @ symmetric_part(shaped_like(point, coordinates, 2))
