"""Unit spheres: real, complex, and within a subspace."""

from collections.abc import Hashable

import geoopt
import torch
from torch import Tensor

from torch_slba.geometry.base import Geometry
from torch_slba.geometry.tensors import require_complex, require_real, shaped_like


def _normalize(vector: Tensor) -> Tensor:
    return vector / torch.linalg.vector_norm(vector, dim=-1, keepdim=True)


class SphereGeometry(Geometry):
    """The round metric. Normalising ``point + tangent_vector`` is a second-order retraction."""

    @property
    def batch_key(self) -> Hashable:
        return type(self)

    def coordinate_count(self, point_shape: torch.Size, dtype: torch.dtype) -> int:
        require_real(self.manifold, dtype, "ComplexSphere")
        return super().coordinate_count(point_shape, dtype)

    def tangent(self, point: Tensor, coordinates: Tensor) -> Tensor:
        radial = (point * coordinates).sum(-1, keepdim=True)
        return torch.addcmul(coordinates, point, radial, value=-1)

    def retract(self, point: Tensor, tangent_vector: Tensor) -> Tensor:
        return _normalize(point + tangent_vector)

    def project(self, point: Tensor) -> Tensor:
        return _normalize(point)

    def constraint_error(self, point: Tensor) -> Tensor:
        return (torch.linalg.vector_norm(point, dim=-1) - 1).abs().amax()


class ComplexSphereGeometry(SphereGeometry):
    """The real sphere of twice the dimension. A change of phase is a move like any other."""

    def coordinate_count(self, point_shape: torch.Size, dtype: torch.dtype) -> int:
        require_complex(self.manifold, dtype, "geoopt.Sphere")
        return Geometry.coordinate_count(self, point_shape, dtype)

    def tangent(self, point: Tensor, coordinates: Tensor) -> Tensor:
        vector = shaped_like(point, coordinates, 1)
        return vector - point * (point.conj() * vector).real.sum(-1, keepdim=True)


class SubsphereGeometry(SphereGeometry):
    """The unit vectors of a subspace: ``Sphere(intersection=...)`` or ``(complement=...)``."""

    @property
    def ndim(self) -> int:
        # As in geoopt, each of a batch of projectors acts on a matrix of row vectors.
        projector_axes = self.manifold.projector.ndim
        return 1 if projector_axes == 2 else projector_axes

    @property
    def batch_key(self) -> Hashable:
        return id(self.manifold)

    def tangent(self, point: Tensor, coordinates: Tensor) -> Tensor:
        vector = shaped_like(point, coordinates, self.ndim) @ self._projector(point)
        return super().tangent(point, vector)

    def project(self, point: Tensor) -> Tensor:
        return _normalize(point @ self._projector(point))

    def constraint_error(self, point: Tensor) -> Tensor:
        outside = (point @ self._projector(point) - point).abs().amax()
        return torch.maximum(outside, super().constraint_error(point))

    def _projector(self, point: Tensor) -> Tensor:
        projector = self.manifold.projector
        if torch.finfo(projector.dtype).eps <= torch.finfo(point.dtype).eps:
            return projector.to(point)
        # A projector rounded to fewer bits is not idempotent, and would drag the point a little
        # at every step. McWeeny's iteration squares that error each time.
        projector = projector.to(point)
        for _ in range(3):
            square = projector @ projector
            projector = 3 * square - 2 * square @ projector
        return projector


def sphere_geometry(manifold: geoopt.Manifold) -> Geometry:
    """The geometry of a ``geoopt.Sphere``, which may carry a subspace."""
    return SphereGeometry(manifold) if manifold.projector is None else SubsphereGeometry(manifold)
