"""The set that is searched: the product of the manifolds of ``x0``."""

import math
from collections.abc import Sequence
from typing import Any

import geoopt
import numpy as np
import torch
from torch import Tensor

from torch_slba.geometry import geometry_for
from torch_slba.search.mirrors import Mirrors

#: One tensor for each factor. A batch of points has one more leading axis on each.
Point = list[Tensor]

# Steps in flat space grow with the point up to this size, whose square fits float32.
_LARGEST_MAGNITUDE = 1e15


class Factor:
    """One tensor of ``x0``. It holds ``blocks`` points of one manifold."""

    def __init__(self, tensor: Tensor, name: str) -> None:
        _check_tensor(tensor, name)
        self.manifold = getattr(tensor, "manifold", None)
        self.flat = self.manifold is None or geoopt.ismanifold(self.manifold, geoopt.Euclidean)
        # In flat space, every entry is a block.
        self.geometry = geometry_for(None if self.flat else self.manifold)
        self.user_dtype = tensor.dtype
        start = tensor.detach().to(torch.promote_types(tensor.dtype, torch.float32), copy=True)
        split = start.ndim - self.geometry.ndim
        self.block_shape = start.shape[:split]
        self.blocks = math.prod(self.block_shape)
        self.coordinates = self.geometry.coordinate_count(start.shape[split:], start.dtype)
        self.rounding = torch.finfo(tensor.dtype).eps
        self.start = self._on_manifold(start, name)
        self.mirrors = Mirrors(self.manifold, start)
        self._largest_magnitude = max(_LARGEST_MAGNITUDE, float(start.abs().max()))

    def convert(self, array: np.ndarray) -> Tensor:
        """Real numbers from the host, in this factor's precision and on its device."""
        return torch.from_numpy(array).to(self.start.device, self.start.dtype.to_real())

    def move(self, point: Tensor, coordinates: Tensor) -> Tensor:
        """A batch of points, for coordinates shaped ``(batch, blocks, coordinates)``."""
        shaped = coordinates.reshape(len(coordinates), *self.block_shape, self.coordinates)
        return self.geometry.remove_rounding(self.geometry.move(point, shaped))

    def shake(self, point: Tensor, size: float, rng: np.random.Generator) -> Tensor:
        """Move each block at random, by a distance of about ``size``."""
        noise = rng.normal(size=(1, self.blocks, self.coordinates))
        return self.move(point, self.convert(noise * size / math.sqrt(self.coordinates)))[0]

    def magnitude(self, point: Tensor) -> float:
        """A length that counts as large near this point."""
        return (
            min(max(1.0, float(point.abs().max())), self._largest_magnitude) if self.flat else 1.0
        )

    def random(self, near: Tensor, reach: float, rng: np.random.Generator) -> Tensor:
        """Anywhere on a compact manifold; otherwise about ``reach`` magnitudes from ``near``."""
        trial = self.shake(near, 1.0, rng)
        # The compact manifolds in use all lie on a sphere of their ambient space.
        if self.flat or not torch.isclose(trial.norm(), near.norm(), rtol=1e-5, atol=0):
            distance = reach * self.magnitude(near) if self.flat else min(reach, 3)
            return self.shake(near, distance, rng)
        for _ in range(6):
            trial = self.shake(trial, 1 + math.sqrt(self.coordinates) / 2, rng)
        return self.mirrors.reflect(trial, rng.random(self.mirrors.count) < 0.5)

    def _on_manifold(self, start: Tensor, name: str) -> Tensor:
        error = float(self.geometry.constraint_error(start))
        if error <= 8 * torch.finfo(start.dtype).eps:
            return start
        # A float64 point has often been float32 before.
        if not error <= max(1e-4, 4 * self.rounding):
            raise ValueError(
                f"{name} is off its manifold, {self.manifold}, by {error:.2g}. "
                f"Call {name}.proj_() first."
            )
        return self.geometry.project(start)


def _check_tensor(tensor: Any, name: str) -> None:
    if not isinstance(tensor, Tensor):
        raise TypeError(
            f"{name} must be a tensor, not {type(tensor).__name__}. Use torch.as_tensor for flat "
            "space, or geoopt.ManifoldTensor(data, manifold=...) for a manifold."
        )
    if not (tensor.is_floating_point() or tensor.is_complex()):
        raise TypeError(f"{name} holds {tensor.dtype}, which cannot vary smoothly. Use .double().")
    if tensor.numel() == 0:
        raise ValueError(f"{name} is empty, so there is nothing to search. Leave it out.")
    if not tensor.isfinite().all():
        raise ValueError(f"{name} holds NaN or infinite entries. Start from a finite point.")


class Space:
    """Translates between the user's form of a point and a list of working tensors."""

    def __init__(self, x0: Any) -> None:
        self._container: type | None = None
        if isinstance(x0, Tensor | np.ndarray | dict | str) or not hasattr(x0, "__iter__"):
            self.factors = [Factor(x0, "x0")]
        else:
            self._container = tuple if isinstance(x0, tuple) else list
            self.factors = [Factor(tensor, f"x0[{i}]") for i, tensor in enumerate(x0)]
        if not self.factors:
            raise ValueError("x0 is an empty sequence. Give at least one tensor.")
        self.start: Point = [factor.start for factor in self.factors]
        #: The number of real coordinates, which bounds the dimension.
        self.size = sum(factor.blocks * factor.coordinates for factor in self.factors)
        self.rounding = max(factor.rounding for factor in self.factors)
        self.mirror_count = sum(factor.mirrors.count for factor in self.factors)

    def copy_for_user(self, point: Point) -> Point:
        """Fresh tensors in the dtypes of ``x0``, which the user may keep or overwrite."""
        return [
            tensor.to(factor.user_dtype, copy=True, memory_format=torch.contiguous_format)
            for factor, tensor in zip(self.factors, point, strict=True)
        ]

    def with_start(self, batch: Point, indices: list[int]) -> Point:
        """A copy of the batch with the start at these indices."""
        batch = [tensor.clone() for tensor in batch]
        for tensor, start in zip(batch, self.start, strict=True):
            tensor[indices] = start
        return batch

    def holds(self, point: Point) -> bool:
        """Whether a point is on the manifold, which rounding can undo far from the origin."""
        pairs = zip(self.factors, point, strict=True)
        return all(x.isfinite().all() and f.geometry.constraint_error(x) < 1e-4 for f, x in pairs)

    def pack(self, tensors: Sequence[Tensor]) -> Any:
        """Give tensors the structure of ``x0``."""
        return tensors[0] if self._container is None else self._container(tensors)

    def export(self, point: Point) -> Any:
        """A copy that can serve as the ``x0`` of another search."""
        pairs = zip(self.factors, self.copy_for_user(point), strict=True)
        return self.pack([_attach(tensor, factor.manifold) for factor, tensor in pairs])

    def magnitude(self, point: Point) -> float:
        return max(f.magnitude(tensor) for f, tensor in zip(self.factors, point, strict=True))

    def unit_lengths(self, point: Point) -> list[float]:
        """For each factor, the RMS of the coordinates that move a block by one magnitude."""
        pairs = zip(self.factors, point, strict=True)
        return [f.magnitude(tensor) / math.sqrt(f.coordinates) for f, tensor in pairs]

    def move(self, point: Point, steps: np.ndarray, lengths: Sequence[float]) -> Point:
        """The batch of points at the rows of ``steps``, in each factor's unit of length."""
        ends = np.cumsum([factor.blocks * factor.coordinates for factor in self.factors])
        parts = zip(self.factors, point, np.split(steps, ends[:-1], axis=1), lengths, strict=True)
        return [f.move(tensor, f.convert(length * part)) for f, tensor, part, length in parts]

    def random(self, near: Point, reach: float, rng: np.random.Generator) -> Point:
        return [f.random(x, reach, rng) for f, x in zip(self.factors, near, strict=True)]

    def reflect(self, point: Point, chosen: np.ndarray) -> Point:
        """Send the chosen square orthogonal matrices to the other component of O(n)."""
        ends = np.cumsum([factor.mirrors.count for factor in self.factors])
        parts = zip(self.factors, point, np.split(chosen, ends[:-1]), strict=True)
        return [factor.mirrors.reflect(tensor, part) for factor, tensor, part in parts]


def _attach(tensor: Tensor, manifold: geoopt.Manifold | None) -> Tensor:
    return tensor if manifold is None else geoopt.ManifoldTensor(tensor, manifold=manifold)


def stack(points: Sequence[Point]) -> Point:
    return [torch.stack(tensors) for tensors in zip(*points, strict=True)]


def select(batch: Point, index: int) -> Point:
    """One point of a batch. It is a copy, so it does not keep the batch alive."""
    return [tensor[index].clone() for tensor in batch]
