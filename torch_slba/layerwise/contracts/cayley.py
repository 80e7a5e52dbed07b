"""PEFT's OFT adapters, read as rotations. PEFT itself is never imported here.

An adapter multiplies each block of a layer's inputs by an orthogonal R, from the right. Its flat
weight holds the strict upper triangle of a skew Q. R is the Cayley transform (I − Q)(I + Q)⁻¹, or
by default a short series for that of −Q.
"""

from typing import Any

import torch
from torch import Tensor, nn

from torch_slba.geometry import EuclideanGeometry

# The series shrinks the plane of Q's eigenvalue iθ by 1 − θ⁴, and beyond 1 it blows up.
_LARGEST_TANGENT = 0.8


class CayleyCoordinates(EuclideanGeometry):
    """The flat space of an adapter's weight, which knows how a move in it turns the features."""

    def __init__(self, manifold: Any, adapter: Any) -> None:
        super().__init__(manifold)
        self.block_size: int = adapter.block_size
        self._is_series: bool = adapter.use_cayley_neumann
        self._sign = -1 if self._is_series else 1

    def skews(self, weight: Tensor) -> Tensor:
        """The P for which the adapter maps a column x to (I + P)(I − P)⁻¹ x."""
        upper = weight.new_zeros(len(weight), self.block_size, self.block_size)
        upper[:, *self._triangle(weight)] = weight
        return self._sign * (upper - upper.mT)

    def change_for(self, weight: Tensor, turns: Tensor) -> Tensor:
        """The move of the weight that adds S y to the adapter's outputs y, for each block's S.

        The exact one is (I − P) S (I + P) / 2. This has its phases, and shrinks where that grows,
        since a half turn needs an infinite P.
        """
        if len(weight) < len(turns):
            # The blocks share one rotation.
            turns = turns.mean(0, keepdim=True)
        identity = torch.eye(self.block_size, dtype=weight.dtype, device=weight.device)
        inverse = torch.linalg.inv_ex(identity + self.skews(weight)).inverse
        change = self._sign / 2 * (inverse @ turns @ inverse.mT)[:, *self._triangle(weight)]
        if not self._is_series:
            return change
        allowed = _largest_tangent(self.skews(weight)).clamp_min(_LARGEST_TANGENT)
        factor = (allowed / _largest_tangent(self.skews(weight + change))).clamp_max(1)
        return factor * change + (factor - 1) * weight

    def _triangle(self, like: Tensor) -> Tensor:
        return torch.triu_indices(self.block_size, self.block_size, 1, device=like.device)


def is_adapter(module: nn.Module) -> bool:
    kind = type(module)
    return kind.__name__ == "OFTRotationModule" and kind.__module__.startswith("peft.")


def _largest_tangent(skews: Tensor) -> Tensor:
    """A close upper bound of each block's spectral norm, shaped (blocks, 1), with no wait."""
    # Each eigenvalue has a twin of the other sign.
    return (torch.linalg.matrix_power(skews, 8).square().sum((1, 2)) / 2)[:, None] ** (1 / 16)
