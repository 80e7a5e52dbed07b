"""A box, whose faces are mirrors.

Mirror images of a box tile flat space. A path that is folded back at the faces is thus a path on
a torus, under the loss's even extension, and the torus's Gibbs law folds into the truncated one.
"""

import torch
from torch import Tensor

from torch_slba.geometry.base import Geometry
from torch_slba.geometry.tensors import shaped_like


def fold(point: Tensor, low: Tensor, high: Tensor) -> tuple[Tensor, Tensor]:
    """Reflect a point into the box. Also tells which entries met an odd number of faces."""
    face, width = point.clamp(low, high), high - low
    # Measuring from the face leaves a point that is inside exactly as it is.
    beyond = point - face
    path = beyond.abs().fmod(2 * width).nan_to_num(0.0)
    depth = torch.minimum(path, 2 * width - path)
    return (face - beyond.sign() * depth).clamp(low, high), (path > 0) & (path < width)


class BoxGeometry(Geometry):
    """The flat metric. A geodesic bounces off the faces, as reflected Brownian motion does."""

    def tangent(self, point: Tensor, coordinates: Tensor) -> Tensor:
        return shaped_like(point, coordinates, self.ndim)

    def retract(self, point: Tensor, tangent_vector: Tensor) -> Tensor:
        return fold(point + tangent_vector, *self.manifold.limits(point))[0]
