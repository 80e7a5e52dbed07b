"""Any manifold, through geoopt's own methods."""

from torch import Tensor

from torch_slba.geometry.base import Geometry
from torch_slba.geometry.tensors import shaped_like


class FallbackGeometry(Geometry):
    """``retr(x, proju(x, coordinates))``: enough for descent, but not for the Gibbs law."""

    samples_gibbs = False

    def tangent(self, point: Tensor, coordinates: Tensor) -> Tensor:
        return self.manifold.proju(point, shaped_like(point, coordinates, self.ndim))

    def retract(self, point: Tensor, tangent_vector: Tensor) -> Tensor:
        return self.manifold.retr(point, tangent_vector)
