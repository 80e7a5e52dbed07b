"""An orthonormal frame of the tangent space that travels with a point."""

import numpy as np
import torch
from torch import Tensor

from torch_slba.search.space import Factor, Point, Space

# A basis that has travelled this far is still orthonormal to 2%.
_REALIGN_DISTANCE = 0.2


class _FactorFrame:
    """A basis for each block, without the geometry's redundant coordinates."""

    def __init__(self, factor: Factor, point: Tensor) -> None:
        self.factor = factor
        self.rank = factor.coordinates
        self._basis: np.ndarray | None = None
        self._travelled = 0.0
        if factor.flat:
            return
        left, singular, right = self._decompose(point)
        threshold = torch.finfo(point.dtype).eps ** 0.5 * singular[:, :1]
        self.rank = int((singular > threshold).sum(1).max())
        if self.rank < factor.coordinates:
            self._basis = left[..., : self.rank].mT
            self._vectors = singular[:, : self.rank, None] * right[:, : self.rank]

    def block_ranks(self) -> np.ndarray:
        """The dimension of each block. A short row of a flat matrix is likely one position."""
        factor = self.factor
        rows = factor.flat and factor.start.ndim > 1 and factor.start.shape[-1] <= 4
        joined = factor.start.shape[-1] if rows else 1
        return np.full(factor.blocks // joined, self.rank * joined)

    def move(self, point: Tensor, steps: np.ndarray) -> Tensor:
        steps = steps.reshape(len(steps), self.factor.blocks, self.rank)
        if self._basis is not None:
            steps = (steps.swapaxes(0, 1) @ self._basis).swapaxes(0, 1)
        return self.factor.move(point, self.factor.convert(steps))

    def follow(self, point: Tensor, step: np.ndarray) -> None:
        """Turn the basis as little as possible, so that coordinates keep their meaning."""
        if self._basis is None or self.rank == 0:
            return
        self._travelled += np.linalg.norm(step.reshape(-1, self.rank), axis=1).max()
        if self._travelled < _REALIGN_DISTANCE:
            return
        self._travelled = 0.0
        left, singular, right = self._decompose(point)
        singular, right = singular[:, None, : self.rank], right[:, : self.rank]
        first, _, second = np.linalg.svd(self._vectors @ right.mT / np.maximum(singular, 1e-100))
        turn = first @ second
        self._basis = turn @ left[..., : self.rank].mT
        self._vectors = (turn * singular) @ right

    def _decompose(self, point: Tensor) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The SVD of each block's map from coordinates to tangent vectors."""
        factor, count = self.factor, self.factor.coordinates
        axes = factor.convert(np.eye(count)).view(count, *[1] * len(factor.block_shape), count)
        vectors = factor.geometry.tangent(point, axes.expand(count, *factor.block_shape, count))
        if vectors.is_complex():
            vectors = torch.view_as_real(vectors.resolve_conj())
        matrix = vectors.reshape(count, factor.blocks, -1).numpy(force=True).astype(float)
        return np.linalg.svd(np.nan_to_num(matrix).swapaxes(0, 1), full_matrices=False)


class Frame:
    """The normal chart at ``point``, with exactly as many coordinates as dimensions."""

    def __init__(self, space: Space, point: Point) -> None:
        self.point = point
        self._parts = [_FactorFrame(*pair) for pair in zip(space.factors, point, strict=True)]
        ranks = [part.block_ranks() for part in self._parts]
        ends = np.cumsum([rank.sum() for rank in ranks])
        self._slices = [slice(end - r.sum(), end) for end, r in zip(ends, ranks, strict=True)]
        self.dimension = int(ends[-1])
        #: Where each block's coordinates begin, and where the last one's end.
        self.block_edges: list[int] = np.unique(np.concatenate([[0], *ranks]).cumsum()).tolist()

    def points(self, steps: np.ndarray) -> Point:
        """The batch of points at the rows of ``steps``."""
        return [
            part.move(tensor, steps[:, columns])
            for part, tensor, columns in zip(self._parts, self.point, self._slices, strict=True)
        ]

    def advance(self, step: np.ndarray) -> None:
        """Centre the chart on the point at ``step``."""
        self.point = [tensor[0] for tensor in self.points(step[None])]
        for part, tensor, columns in zip(self._parts, self.point, self._slices, strict=True):
            part.follow(tensor, step[columns])
