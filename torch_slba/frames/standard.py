"""The paper's two frames. The compensation drift of both is zero."""

import math

import geoopt
import torch
from torch import Tensor

from torch_slba.frames.ambient import tangent_projector
from torch_slba.geometry import geometry_for
from torch_slba.geometry.sphere import ComplexSphereGeometry, SphereGeometry
from torch_slba.geometry.tensors import shaped_like


def rotation_frame(point: Tensor, manifold: geoopt.Manifold | None = None) -> Tensor:
    """The n(n − 1)/2 fields xⱼ∂ᵢ − xᵢ∂ⱼ, i < j, that turn a unit vector or an n×p matrix.

    Pass the function itself: ``SLBA(params, frame=rotation_frame)``. It gives a real sphere its
    round metric, and Stiefel and SO(n) the canonical one. Each point of a batch has its own fields.

    The optimizer supplies ``manifold``, which tells a batch of vectors from a matrix. Without it,
    a tensor of two or more axes holds matrices.
    """
    if not isinstance(point, Tensor):
        raise TypeError(
            f"rotation_frame takes a point, not {type(point).__name__}. "
            "Pass the function itself: SLBA(params, frame=rotation_frame)."
        )
    ndim = min(point.ndim, 2) if manifold is None else manifold.ndim
    if ndim not in (1, 2):
        raise ValueError(
            "rotation_frame is for spheres, Stiefel and SO(n). Use projected_frame(manifold)."
        )
    size = point.shape[-ndim]
    matrices = point.reshape(-1, size, point.shape[-1] if ndim == 2 else 1)
    first, second = torch.triu_indices(size, size, 1, device=point.device)
    units = torch.eye(size, dtype=point.dtype, device=point.device)[:, :, None]
    fields = units[first] * matrices[:, second, None] - units[second] * matrices[:, first, None]
    return _block_diagonal(fields, point.shape)


class ProjectedFrame:
    """What ``projected_frame`` returns: a class, so that an optimizer holding it can be pickled."""

    def __init__(self, manifold: geoopt.Manifold | None) -> None:
        self.geometry = geometry_for(manifold)

    def __call__(self, point: Tensor) -> Tensor:
        ndim = self.geometry.ndim
        points = point.reshape(-1, *point.shape[point.ndim - ndim :])
        if type(self.geometry) in (SphereGeometry, ComplexSphereGeometry):
            # Their charts are this projection already, which spares a decomposition.
            count = self.geometry.coordinate_count(points.shape[1:], point.dtype)
            units = torch.eye(count, dtype=point.dtype.to_real(), device=point.device)
            fields = self.geometry.tangent(points[:, None], units)
        else:
            fields = shaped_like(points, tangent_projector(self.geometry, points), ndim)
        return _block_diagonal(fields, point.shape)


def projected_frame(manifold: geoopt.Manifold | None) -> ProjectedFrame:
    """The ambient coordinate fields, projected orthogonally onto the tangent space.

    They give any manifold the metric of its embedding, whatever ``manifold.inner`` says.
    ``None`` stands for a plain parameter.
    """
    return ProjectedFrame(manifold)


def _block_diagonal(fields: Tensor, shape: torch.Size) -> Tensor:
    """Turn ``fields[k, i]``, the i-th field of the k-th point, into fields of the whole batch."""
    count, each = fields.shape[:2]
    if count > 1:
        own = torch.eye(count, dtype=fields.dtype, device=fields.device)[:, None, :, None]
        fields = own * fields.reshape(count, each, 1, math.prod(fields.shape[2:]))
    return fields.reshape(count * each, *shape)
