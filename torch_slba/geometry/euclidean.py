"""Flat space, real or complex."""

from collections.abc import Hashable

from torch import Tensor

from torch_slba.geometry.base import Geometry
from torch_slba.geometry.tensors import shaped_like


class EuclideanGeometry(Geometry):
    """Each entry is a point of its own, so tensors of any shape can share a batch."""

    @property
    def ndim(self) -> int:
        return 0

    @property
    def batch_key(self) -> Hashable:
        return type(self)

    def tangent(self, point: Tensor, coordinates: Tensor) -> Tensor:
        return shaped_like(point, coordinates, 0)

    def retract(self, point: Tensor, tangent_vector: Tensor) -> Tensor:
        return point + tangent_vector

    def project(self, point: Tensor) -> Tensor:
        return point

    def constraint_error(self, point: Tensor) -> Tensor:
        return point.real.new_zeros(())
