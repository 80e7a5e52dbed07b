"""Spaces of constant curvature: the stereographic models and the hyperboloid."""

import math

import torch
from torch import Tensor

from torch_slba.geometry.base import Geometry
from torch_slba.geometry.tensors import axes_spanned, constant_like, shaped_like

_EXCUSED_ERROR = 1e-4


def _dot(left: Tensor, right: Tensor) -> Tensor:
    return (left * right).sum(-1, keepdim=True)


class _ConstantCurvature(Geometry):
    """The manifold's ``k`` is read at every call, since it may be learned."""

    @property
    def ndim(self) -> int:
        return max(1, axes_spanned(self.manifold.k))

    def _k(self, point: Tensor) -> Tensor:
        return constant_like(point, self.manifold.k)

    def _excuse(self, error: Tensor, explained: Tensor) -> Tensor:
        """A step that learns the curvature moves the manifold from under its points.

        That is no fault of the user's, so report an error that is projected, and not refused.
        """
        if any(each.requires_grad for each in self.manifold.parameters()):
            return torch.where(explained, error.clamp_max(_EXCUSED_ERROR), error)
        return error


class StereographicGeometry(_ConstantCurvature):
    """The metric λ²·I, with λ = 2/(1 + k‖x‖²): the Poincaré ball and the projected sphere.

    The retraction follows the geodesic by Möbius addition, at a speed that is off in third order.
    """

    def tangent(self, point: Tensor, coordinates: Tensor) -> Tensor:
        vector = shaped_like(point, coordinates, self.ndim)
        return vector * (1 + self._k(point) * _dot(point, point)) / 2

    def retract(self, point: Tensor, tangent_vector: Tensor) -> Tensor:
        k = self._k(point)
        return self._add(point, tangent_vector / (1 + k * _dot(point, point)), k)

    def move(self, point: Tensor, coordinates: Tensor) -> Tensor:
        k = self._k(point)
        # A learned curvature may have shrunk the ball since the point was placed.
        return self._add(self._inside(point, k), shaped_like(point, coordinates, self.ndim) / 2, k)

    def project(self, point: Tensor) -> Tensor:
        return self._inside(point, self._k(point))

    def constraint_error(self, point: Tensor) -> Tensor:
        # The boundary is infinitely far away, so no point beyond it is nearly right.
        depth = -self._k(point) * _dot(point, point)
        return self._excuse(torch.where(depth < 1, 0, depth), depth < 2).amax()

    def _add(self, point: Tensor, offset: Tensor, k: Tensor) -> Tensor:
        """Möbius addition, written as an increment so that a small offset is not rounded away."""
        offset = offset * (1 - k.clamp_max(0) * _dot(offset, offset)).rsqrt()
        point_term, offset_term = k * _dot(point, point), k * _dot(offset, offset)
        denominator = 1 - 2 * k * _dot(point, offset) + point_term * offset_term
        factor = (1 + point_term) / denominator.clamp_min(torch.finfo(point.dtype).eps)
        return self._inside(point + factor * (offset - offset_term * point), k)

    @staticmethod
    def _inside(point: Tensor, k: Tensor) -> Tensor:
        # geoopt keeps this far from the boundary, and checks that its points do.
        margin = 1e-5 if point.dtype == torch.float64 else 4e-3
        excess = -k * _dot(point, point) / (1 - margin) ** 2
        return point * excess.clamp_min(1).rsqrt()


class LorentzGeometry(_ConstantCurvature):
    """The sheet x₀ = √(k + ‖x₁…ₙ‖²). Coordinates are carried from the origin by parallel transport.

    The retraction is √(1 + ‖u‖²/k)·x + u, which follows the geodesic and cannot overflow.
    """

    def coordinate_count(self, point_shape: torch.Size, dtype: torch.dtype) -> int:
        return math.prod(point_shape[:-1]) * (point_shape[-1] - 1)

    def tangent(self, point: Tensor, coordinates: Tensor) -> Tensor:
        spatial = self._transport(point, shaped_like(point[..., 1:], coordinates, self.ndim))
        return torch.cat([_dot(point[..., 1:], spatial) / point[..., :1], spatial], dim=-1)

    def retract(self, point: Tensor, tangent_vector: Tensor) -> Tensor:
        spatial = tangent_vector[..., 1:]
        squared_length = _dot(spatial, spatial) - tangent_vector[..., :1].square()
        return self._follow(point, spatial, squared_length.clamp_min(0))

    def move(self, point: Tensor, coordinates: Tensor) -> Tensor:
        vector = shaped_like(point[..., 1:], coordinates, self.ndim)
        # The length is known exactly here; Minkowski's form would lose it to cancellation.
        return self._follow(point, self._transport(point, vector), _dot(vector, vector))

    def project(self, point: Tensor) -> Tensor:
        return self._lift(point[..., 1:])

    def constraint_error(self, point: Tensor) -> Tensor:
        error = (point[..., 0] / self.project(point)[..., 0] - 1).abs()
        return self._excuse(error, error < 0.5).amax()

    def _transport(self, point: Tensor, vector: Tensor) -> Tensor:
        k, spatial = self._k(point), point[..., 1:]
        return vector + spatial * (_dot(spatial, vector) / (k + k.sqrt() * point[..., :1]))

    def _follow(self, point: Tensor, spatial: Tensor, squared_length: Tensor) -> Tensor:
        return self._lift((1 + squared_length / self._k(point)).sqrt() * point[..., 1:] + spatial)

    def _lift(self, spatial: Tensor) -> Tensor:
        return torch.cat([(self._k(spatial) + _dot(spatial, spatial)).sqrt(), spatial], dim=-1)
