"""An orthonormal frame of the tangent space that travels with a point."""

import numpy as np
import torch
from torch import Tensor

from torch_slba.geometry.box import fold
from torch_slba.search.constants import LARGEST_DENSE, TINY
from torch_slba.search.space import Factor, FlatFactor, Point, Space

# A basis that has travelled this far is still orthonormal to 2%.
_REALIGN_DISTANCE = 0.2
# A row of a flat matrix with at most this many entries is likely one position in space.
_SHORT_ROW = 4


class _FlatFrame:
    """The axes. One that is reflected at a bound turns round, so a straight path stays straight."""

    def __init__(self, factor: FlatFactor) -> None:
        self._factor = factor
        self._signs = np.ones(factor.size)
        shape = factor.start.shape
        joined = shape[-1] if len(shape) > 1 and shape[-1] <= _SHORT_ROW else 1
        self.block_ranks = np.full(factor.blocks // joined, factor.coordinates * joined)

    def move(self, point: Tensor, steps: np.ndarray) -> Tensor:
        return self._factor.move(point, self._signs * steps)

    def advance(self, point: Tensor, step: np.ndarray) -> Tensor:
        moved = self._factor.displace(point, self._signs * step[None])[0]
        if self._factor.limits is not None:
            moved, mirrored = fold(moved, *self._factor.limits)
            self._signs[mirrored.flatten().numpy(force=True)] *= -1
        return moved

    def limits(self, point: Tensor) -> np.ndarray | None:
        factor = self._factor
        if factor.limits is None:
            return None
        room = ((torch.stack(factor.limits) - point) / factor.units).reshape(2, -1)
        sides = np.sort(self._signs * room.numpy(force=True), axis=0)
        # An entry that its bounds fix has the unit 0, and no step moves it.
        return np.where(np.isnan(sides), [[-np.inf], [np.inf]], sides)


class _CurvedFrame:
    """A basis for each block, without the geometry's redundant coordinates."""

    def __init__(self, factor: Factor, point: Tensor) -> None:
        self._factor = factor
        self._rank = factor.coordinates
        self._basis: np.ndarray | None = None
        self._travelled = 0.0
        if factor.size <= LARGEST_DENSE:
            left, singular, right = self._decompose(point)
            threshold = np.sqrt(torch.finfo(point.dtype).eps) * singular[:, :1]
            self._rank = int((singular > threshold).sum(1).max())
        if self._rank < factor.coordinates:
            self._basis = left[..., : self._rank].swapaxes(1, 2)
            self._vectors = singular[:, : self._rank, None] * right[:, : self._rank]
        self.block_ranks = np.full(factor.blocks, self._rank)

    def move(self, point: Tensor, steps: np.ndarray) -> Tensor:
        if self._basis is not None:
            steps = steps.reshape(len(steps), self._factor.blocks, self._rank)
            steps = (steps.swapaxes(0, 1) @ self._basis).swapaxes(0, 1)
        return self._factor.move(point, steps)

    def advance(self, point: Tensor, step: np.ndarray) -> Tensor:
        point = self.move(point, step[None])[0]
        if self._basis is not None and self._rank > 0:
            self._travelled += np.linalg.norm(step.reshape(-1, self._rank), axis=1).max()
            if self._travelled >= _REALIGN_DISTANCE:
                self._realign(point)
        return point

    def limits(self, point: Tensor) -> None:
        return None

    def _realign(self, point: Tensor) -> None:
        """Turn the basis as little as possible, so that coordinates keep their meaning."""
        self._travelled = 0.0
        left, singular, right = self._decompose(point)
        singular, right = singular[:, None, : self._rank], right[:, : self._rank]
        overlap = self._vectors @ right.swapaxes(1, 2) / np.maximum(singular, TINY)
        first, _, second = np.linalg.svd(overlap)
        turn = first @ second
        self._basis = turn @ left[..., : self._rank].swapaxes(1, 2)
        self._vectors = (turn * singular) @ right

    def _decompose(self, point: Tensor) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The SVD of each block's map from coordinates to tangent vectors."""
        factor, count = self._factor, self._factor.coordinates
        axes = factor.convert(np.eye(count)).view(count, *[1] * len(factor.block_shape), count)
        vectors = factor.geometry.tangent(point, axes.expand(count, *factor.block_shape, count))
        if vectors.is_complex():
            vectors = torch.view_as_real(vectors.resolve_conj())
        matrix = vectors.reshape(count, factor.blocks, -1).numpy(force=True).astype(float)
        return np.linalg.svd(np.nan_to_num(matrix).swapaxes(0, 1), full_matrices=False)


class Frame:
    """The normal chart at ``point``, with as many coordinates as dimensions."""

    def __init__(self, space: Space, point: Point) -> None:
        self.point = point
        self._parts = [
            _FlatFrame(factor) if isinstance(factor, FlatFactor) else _CurvedFrame(factor, tensor)
            for factor, tensor in zip(space.factors, point, strict=True)
        ]
        ranks = [part.block_ranks for part in self._parts]
        ends = np.cumsum([rank.sum() for rank in ranks])
        self._slices = [slice(end - r.sum(), end) for end, r in zip(ends, ranks, strict=True)]
        self.dimension = int(ends[-1])
        #: Where each block's coordinates begin, and where the last one's end.
        self.block_edges = np.unique(np.concatenate([[0], *ranks]).cumsum())
        self.blocks = len(self.block_edges) - 1

    def points(self, steps: np.ndarray) -> Point:
        """The batch of points at the rows of ``steps``."""
        parts = zip(self._parts, self.point, self._slices, strict=True)
        return [part.move(tensor, steps[:, columns]) for part, tensor, columns in parts]

    def advance(self, step: np.ndarray) -> None:
        """Centre the chart on the point at ``step``."""
        parts = zip(self._parts, self.point, self._slices, strict=True)
        self.point = [part.advance(tensor, step[columns]) for part, tensor, columns in parts]

    def limits(self) -> np.ndarray:
        """The least and the greatest step in each coordinate that meets no bound, as two rows."""
        limits = np.repeat([[-np.inf], [np.inf]], self.dimension, axis=1)
        for part, tensor, columns in zip(self._parts, self.point, self._slices, strict=True):
            if (sides := part.limits(tensor)) is not None:
                limits[:, columns] = sides
        return limits
