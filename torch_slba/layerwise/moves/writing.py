"""Writing moves to parameters, with no wider copy of half-precision ones."""

import torch
from torch import Tensor

from torch_slba.layerwise.contracts.parameters import TrainedParameter

_HALF_PRECISION = (torch.float16, torch.bfloat16)


class Writer:
    """Keeps the size of what it has written, on the device."""

    def __init__(self, generator: torch.Generator, dtype: torch.dtype) -> None:
        self.generator = generator
        self.sum_of_squares = torch.zeros((), dtype=dtype, device=generator.device)

    def add(self, target: Tensor, change: Tensor) -> None:
        """``target`` is a flat parameter or a view of one."""
        change = self._counted(change)
        if target.dtype in _HALF_PRECISION:
            target.copy_(self.rounded(target + change, target.dtype))
        else:
            target.add_(change)

    def add_product(self, target: Tensor, left: Tensor, right: Tensor, size: Tensor) -> None:
        """Add left @ right in place. ``size`` is its Frobenius norm."""
        is_finite = size.isfinite()
        target.addmm_(left.where(is_finite, 0), right.where(is_finite, 0))
        self.sum_of_squares += size.where(is_finite, 0).square()

    def moved(self, member: TrainedParameter, points: Tensor, tangent: Tensor) -> Tensor:
        """Widened points of a parameter after a move, in the parameter's dtype."""
        geometry = member.geometry
        ends = geometry.remove_rounding(geometry.retract(points, self._counted(tangent)))
        return self.rounded(ends.where(ends.isfinite().all(), points), member.parameter.dtype)

    def rounded(self, values: Tensor, dtype: torch.dtype) -> Tensor:
        """Stochastic rounding, so that a move below the dtype's spacing still counts on average."""
        nearest = values.to(dtype)
        if dtype not in _HALF_PRECISION:
            return nearest
        error = values - nearest
        other = nearest.nextafter(torch.full_like(nearest, torch.inf).copysign(error).to(dtype))
        chance = torch.rand(values.shape, generator=self.generator, device=values.device)
        return other.where(chance * (other - nearest).float().abs() < error.abs(), nearest)

    def _counted(self, change: Tensor) -> Tensor:
        if not change.is_complex():
            change = change.nan_to_num_(0, 0, 0)
        self.sum_of_squares += torch.linalg.vector_norm(change).square()
        return change
