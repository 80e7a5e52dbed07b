"""Doubly stochastic matrices."""

from collections.abc import Hashable

import torch
from torch import Tensor

from torch_slba.geometry.base import Geometry
from torch_slba.geometry.tensors import divide_right, identity, shaped_like

_SINKHORN_ROUNDS = 3


class BirkhoffGeometry(Geometry):
    """Moves the square roots of the entries, then restores the row and column sums.

    geoopt's retraction divides by the entries, so it fails at a permutation matrix such as its
    own origin. This one is defined on the whole polytope. It is first order.
    """

    samples_gibbs = False

    @property
    def batch_key(self) -> Hashable:
        return type(self)

    def tangent(self, point: Tensor, coordinates: Tensor) -> Tensor:
        root = point.clamp_min(0).sqrt()
        return root * self._balanced(point, root, coordinates)

    def retract(self, point: Tensor, tangent_vector: Tensor) -> Tensor:
        root = point.clamp_min(torch.finfo(point.dtype).tiny).sqrt()
        return self.project((root + tangent_vector / (2 * root)).square())

    def move(self, point: Tensor, coordinates: Tensor) -> Tensor:
        root = point.clamp_min(0).sqrt()
        return self.project((root + self._balanced(point, root, coordinates) / 2).square())

    def project(self, point: Tensor) -> Tensor:
        tiny = torch.finfo(point.dtype).tiny
        point = point.clamp_min(tiny)
        for _ in range(_SINKHORN_ROUNDS):
            point = point / point.sum(-1, keepdim=True)
            point = point / point.sum(-2, keepdim=True)
        # Sinkhorn's iteration crawls near a vertex. The rounding of Altschuler, Weed and Rigollet
        # (2017) ends it exactly: shrink the rows that are too heavy, and spread what is missing.
        point = point / point.sum(-1, keepdim=True).clamp_min(1)
        row_deficit = (1 - point.sum(-1, keepdim=True)).clamp_min(0)
        column_deficit = (1 - point.sum(-2, keepdim=True)).clamp_min(0)
        shares = row_deficit / row_deficit.sum(-2, keepdim=True).clamp_min(tiny)
        return point + shares * column_deficit

    def constraint_error(self, point: Tensor) -> Tensor:
        violations = [(point.sum(-1) - 1).abs(), (point.sum(-2) - 1).abs(), -point.amin(-1)]
        return torch.stack(violations).amax()

    @staticmethod
    def _balanced(point: Tensor, root: Tensor, coordinates: Tensor) -> Tensor:
        """The nearest matrix to the coordinates whose product with ``root`` has zero sums."""
        size = point.shape[-1]
        matrix = shaped_like(point, coordinates, 2)
        weighted = root * matrix
        row_sums, column_sums = weighted.sum(-1)[..., None, :], weighted.sum(-2, keepdim=True)
        # I − XᵀX is singular along the constant vector, and wholly so at a vertex.
        diagonal = 1 + 8 * size * torch.finfo(point.dtype).eps
        system = diagonal * identity(size, point.dtype, point.device) - point.mT @ point + 1 / size
        column_shift = divide_right(column_sums - row_sums @ point, system)
        row_shift = row_sums - column_shift @ point.mT
        return matrix - root * (row_shift.mT + column_shift)
