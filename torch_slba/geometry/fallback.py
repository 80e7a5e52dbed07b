"""Any manifold, through geoopt's own methods."""

import copy
import itertools

import geoopt
import torch
from torch import Tensor

from torch_slba.geometry.base import Geometry
from torch_slba.geometry.tensors import shaped_like


class FallbackGeometry(Geometry):
    """``retr(x, proju(x, coordinates))``: enough for descent, but not for the Gibbs law."""

    samples_gibbs = False

    def tangent(self, point: Tensor, coordinates: Tensor) -> Tensor:
        vector = shaped_like(point, coordinates, self.ndim)
        return self._manifold_for(point).proju(*_same_shape(point, vector))

    def retract(self, point: Tensor, tangent_vector: Tensor) -> Tensor:
        return self._manifold_for(point).retr(*_same_shape(point, tangent_vector))

    def project(self, point: Tensor) -> Tensor:
        return self._manifold_for(point).projx(point.clone())

    def _manifold_for(self, point: Tensor) -> geoopt.Manifold:
        """The manifold in the point's precision, which a half-precision model's is not."""
        dtype = point.dtype.to_real()
        constants = itertools.chain(self.manifold.buffers(), self.manifold.parameters())
        if all(each.dtype == dtype for each in constants if each.is_floating_point()):
            return self.manifold
        return copy.deepcopy(self.manifold)._apply(
            lambda each: each.to(dtype) if each.is_floating_point() else each
        )


def _same_shape(point: Tensor, vector: Tensor) -> list[Tensor]:
    # A user's methods need not broadcast, and may take views or work in place.
    return [
        each.clone(memory_format=torch.contiguous_format)
        for each in torch.broadcast_tensors(point, vector)
    ]
