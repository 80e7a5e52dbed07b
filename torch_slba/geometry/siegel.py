"""The two models of Siegel space: open sets of complex symmetric matrices."""

import geoopt
import torch
from torch import Tensor

from torch_slba.geometry.fallback import FallbackGeometry
from torch_slba.geometry.tensors import (
    identity,
    not_positive_definite,
    require_complex,
    shaped_like,
    symmetric_part,
)


class SiegelGeometry(FallbackGeometry):
    """geoopt's ``UpperHalf`` and ``BoundedDomain``, with a first-order retraction.

    geoopt's ``proju`` applies the inverse metric, so descent through it would apply that twice
    and crawl near the boundary. Here coordinates are scaled by its square root.
    """

    def coordinate_count(self, point_shape: torch.Size, dtype: torch.dtype) -> int:
        require_complex(self.manifold, dtype)
        return super().coordinate_count(point_shape, dtype)

    def tangent(self, point: Tensor, coordinates: Tensor) -> Tensor:
        root = torch.linalg.cholesky_ex(self._depth(point)).L.to(point.dtype)
        return symmetric_part(root @ shaped_like(point, coordinates, 2) @ root.mT)

    def retract(self, point: Tensor, tangent_vector: Tensor) -> Tensor:
        return self.project(point + tangent_vector)

    def project(self, point: Tensor) -> Tensor:
        # geoopt's eigendecomposition would raise for the whole batch on one NaN.
        return super().project(point.nan_to_num(0.0, 0.0, 0.0)) + 0 * point

    def constraint_error(self, point: Tensor) -> Tensor:
        asymmetry = (point - point.mT).abs().amax() / point.abs().amax().clamp_min(1)
        return torch.where(not_positive_definite(self._depth(point)).any(), 1, asymmetry)

    def _depth(self, point: Tensor) -> Tensor:
        """The matrix that is positive definite inside the domain, and singular on its boundary."""
        if isinstance(self.manifold, geoopt.UpperHalf):
            return point.imag
        return identity(point.shape[-1], point.dtype, point.device) - point.mH @ point
