"""A user's frame, evaluated for all chains at once, with its compensation drift."""

import functools
from collections.abc import Callable

import geoopt
import torch
from torch import Tensor

from torch_slba.frames.ambient import real_rows, tangent_projector
from torch_slba.frames.standard import ProjectedFrame, projected_frame, rotation_frame
from torch_slba.geometry import geometry_for

PointFunction = Callable[[Tensor], Tensor]

# The share of the longest field that may point off the manifold.
_TANGENCY_TOLERANCE = 1e-3


class _OverChains:
    """A function of one point, applied to many: by ``vmap`` if it can be traced, else in a loop."""

    def __init__(self, function: PointFunction) -> None:
        self.function = function
        self.traceable = True

    def __call__(self, points: Tensor) -> Tensor:
        if self.traceable:
            try:
                return torch.vmap(self.function)(points).to(points)
            except Exception:
                # A fault of the function's own is raised again by the loop, more readably.
                self.traceable = False
        return torch.stack([self.function(point) for point in points]).to(points)


class FrameField:
    """The vector fields of the paper's random ODE for one parameter.

    ``points`` always has shape ``(chains, *shape)``. ``drift`` is ``"auto"``, ``"zero"``, or a
    function from one point to the compensation drift at κ = 1.
    """

    def __init__(
        self,
        frame: PointFunction,
        drift: str | PointFunction,
        manifold: geoopt.Manifold | None,
        name: str,
    ) -> None:
        if not callable(frame) or isinstance(frame, geoopt.Manifold):
            raise ValueError(
                f"The frame of {name} must be a function from a point to its fields, such as "
                f"rotation_frame or projected_frame(manifold), not {frame!r}."
            )
        if frame is projected_frame:
            raise ValueError(f"The frame of {name} needs its manifold: projected_frame(manifold).")
        if not (callable(drift) or (isinstance(drift, str) and drift in ("auto", "zero"))):
            raise ValueError(
                f'The drift of {name} must be "auto", "zero" or a function, not {drift!r}.'
            )
        self._name = name
        self._geometry = geometry_for(manifold)
        self._dimension: int | None = None
        self._given_drift = _OverChains(drift) if callable(drift) else None
        known_zero = frame is rotation_frame or isinstance(frame, ProjectedFrame)
        self._computes_drift = drift == "auto" and not known_zero
        if frame is rotation_frame:
            frame = functools.partial(rotation_frame, manifold=self._geometry.manifold)
        self._frame = _OverChains(frame)

    def fields(self, points: Tensor) -> Tensor:
        """The r fields at each point, shaped ``(chains, r, *shape)``."""
        return self._frame(points)

    def drift(self, points: Tensor) -> Tensor | None:
        """Theorem 2's drift at κ = 1, ½ Σ div(fᵢ)·fᵢ, or None where it is known to be zero.

        For the volume of the frame's own metric, div(fᵢ) = Σⱼ hⱼ·[fⱼ, fᵢ], where the hⱼ are the
        dual frame. So only derivatives along the manifold enter.
        """
        if self._given_drift is not None:
            return self._given_drift(points)
        if not self._computes_drift:
            return None
        fields = self.fields(points)
        derivatives = real_rows(self._derivatives(points, fields), 3)
        brackets = derivatives - derivatives.transpose(1, 2)
        divergences = (brackets * self._dual_frame(points, fields)[:, :, None]).sum((1, 3))
        return torch.einsum("ci,ci...->c...", divergences.to(fields.dtype) / 2, fields)

    def check(self, points: Tensor) -> None:
        """Raise unless the fields have the right shape, are tangent and span, at these points."""
        shape = tuple(points.shape[1:])
        sample = self._frame.function(points[0])
        if not isinstance(sample, Tensor) or sample.ndim == 0 or sample.shape[1:] != shape:
            raise ValueError(
                f"The frame of {self._name} returned {_describe(sample)} for a point of shape "
                f"{shape}. Return its r fields as one tensor of shape (r, *point.shape), for "
                "example with torch.stack."
            )
        points = self._geometry.project(points)
        projector = tangent_projector(self._geometry, points)
        self._dimension = _rank(projector)
        rows = real_rows(self.fields(points), 2)
        self._check_tangent(rows, projector, "frame", scale=rows.norm(dim=-1).amax(-1))
        tolerance = 100 * torch.finfo(rows.dtype).eps
        spanned = int(torch.linalg.matrix_rank(rows @ projector, rtol=tolerance).amin())
        if spanned < self._dimension:
            raise ValueError(
                f"The frame of {self._name} does not span the tangent space: its fields give "
                f"{spanned} of {self._dimension} directions. Add fields, or use "
                "projected_frame(manifold)."
            )
        if self._given_drift is not None:
            sample = self._given_drift.function(points[0])
            if not isinstance(sample, Tensor) or sample.shape != shape:
                raise ValueError(
                    f"The drift of {self._name} returned {_describe(sample)}. Return one "
                    f"tangent vector, a tensor of the point's shape, {shape}."
                )
            drift = real_rows(self._given_drift(points), 1)[:, None]
            # The drift is quadratic in the fields, and may rightly be zero up to rounding.
            scale = drift.norm(dim=-1)[:, 0] + rows.square().sum(-1).amax(-1)
            self._check_tangent(drift, projector, "drift", scale)

    def _check_tangent(self, rows: Tensor, projector: Tensor, role: str, scale: Tensor) -> None:
        if not rows.isfinite().all():
            raise ValueError(
                f"The {role} of {self._name} is not finite at the current point. It must be "
                "smooth on the whole manifold."
            )
        normal = (rows - rows @ projector).norm(dim=-1)
        if (normal > _TANGENCY_TOLERANCE * scale[:, None]).any():
            raise ValueError(
                f"The {role} of {self._name} is not tangent to the manifold: vector "
                f"{int(normal.amax(0).argmax())} has a normal part of length "
                f"{float(normal.amax()):.2g}. Project it onto the tangent space, or use "
                "projected_frame(manifold)."
            )

    def _derivatives(self, points: Tensor, fields: Tensor) -> Tensor:
        """Entry ``[c, j, i]`` is the derivative of field i along field j."""
        starts = points[:, None].expand_as(fields).flatten(0, 1).contiguous()
        directions = fields.flatten(0, 1).contiguous()
        if self._frame.traceable and not torch.is_inference_mode_enabled():
            try:
                # Two reverse passes take a fraction of the time of torch's forward mode.
                frame = torch.vmap(self._frame.function)
                changes = torch.autograd.functional.jvp(frame, starts, directions)[1]
                return changes.to(fields).unflatten(0, fields.shape[:2])
            except RuntimeError:
                pass  # An operation that torch cannot differentiate twice.
        # A frame that leaves torch, through .item() or NumPy, would silently have derivative zero.
        lengths = real_rows(directions, 1).norm(dim=-1)
        steps = torch.finfo(lengths.dtype).eps ** (1 / 3) / torch.where(lengths > 0, lengths, 1)
        steps = steps.reshape(-1, *[1] * (points.ndim - 1))
        ahead = self.fields(self._geometry.project(starts + steps * directions))
        behind = self.fields(self._geometry.project(starts - steps * directions))
        return ((ahead - behind) / (2 * steps[:, None])).unflatten(0, fields.shape[:2])

    def _dual_frame(self, points: Tensor, fields: Tensor) -> Tensor:
        """The rows of the fields' pseudo-inverse, cut at the manifold's dimension."""
        if self._dimension is None:
            self._dimension = _rank(tangent_projector(self._geometry, points))
        rows, kept = real_rows(fields, 2).nan_to_num(0.0, 0.0, 0.0), self._dimension
        left, sizes, right = torch.linalg.svd(rows, full_matrices=False)
        return left[..., :kept] / sizes[:, None, :kept] @ right[:, :kept]


def _rank(projector: Tensor) -> int:
    return round(float(projector.diagonal(dim1=-2, dim2=-1).sum(-1).amax()))


def _describe(value: object) -> str:
    return f"shape {tuple(value.shape)}" if isinstance(value, Tensor) else type(value).__name__
