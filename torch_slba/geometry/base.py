"""What the optimizers need to know about a manifold."""

import math
from abc import ABC, abstractmethod
from collections.abc import Hashable

import geoopt
import torch
from torch import Tensor


def on_manifold_tolerance(dtype: torch.dtype) -> float:
    """The largest ``constraint_error`` that is put down to rounding, for points of this dtype.

    It is wide even for float64, since such a point has often been float32 before.
    """
    return max(1e-3, 4 * torch.finfo(dtype).eps)


class Geometry(ABC):
    """The normal chart of a manifold: real coordinates in, a point of the manifold out.

    A point fills the last ``ndim`` axes of a tensor and its coordinates fill the last axis of a
    real tensor. The axes before those are batch axes, and they broadcast. Points arrive in
    float32 or wider. No method changes its arguments or synchronises with the host.
    """

    #: Whether ``tangent`` is isotropic and ``retract`` second order, as the Gibbs law requires.
    samples_gibbs: bool = True

    def __init__(self, manifold: geoopt.Manifold) -> None:
        self.manifold = manifold

    @property
    def ndim(self) -> int:
        """The number of trailing axes that must stay together."""
        return int(self.manifold.ndim)

    @property
    def batch_key(self) -> Hashable:
        """Equal for geometries that are interchangeable, so their points can share a batch."""
        return id(self.manifold)

    def coordinate_count(self, point_shape: torch.Size, dtype: torch.dtype) -> int:
        """The number of real coordinates of one point. It may exceed the dimension."""
        return math.prod(point_shape) * (2 if dtype.is_complex else 1)

    @abstractmethod
    def tangent(self, point: Tensor, coordinates: Tensor) -> Tensor:
        """Map coordinates linearly to a tangent vector, shaped like the point.

        Standard normal coordinates must give a vector that is standard normal for the metric.
        """

    @abstractmethod
    def retract(self, point: Tensor, tangent_vector: Tensor) -> Tensor:
        """Follow a tangent vector, agreeing with the geodesic to second order."""

    def move(self, point: Tensor, coordinates: Tensor) -> Tensor:
        """The point that the chart centred on ``point`` gives to ``coordinates``."""
        return self.retract(point, self.tangent(point, coordinates))

    def project(self, point: Tensor) -> Tensor:
        """Bring a nearby tensor onto the manifold, smoothly."""
        return self.manifold.projx(point)

    def remove_rounding(self, point: Tensor) -> Tensor:
        """Like ``project``, for a point off by rounding alone. It ends every step."""
        return self.project(point)

    def constraint_error(self, point: Tensor) -> Tensor:
        """The largest violation of the constraints in the batch, relative to the point's scale."""
        return (self.project(point) - point).abs().amax() / point.abs().amax().clamp_min(1)
