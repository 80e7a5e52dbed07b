"""The user's function behind a budget. Every evaluation of a search passes through here."""

import cmath
import math
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_slba.search.space import Point, Space, select

# Losses are clipped at this many times the first one, so that squares of slopes stay finite.
_LARGEST_LOSS = 1e100


class SearchEnded(Exception):
    """Unwinds the search from wherever the last evaluation was asked for."""


class Objective:
    """Counts evaluations, keeps the best, and ends the search at the budget or the target.

    The search sees losses divided by a power of two, which keeps their squares in range, and sees
    ``inf`` for every loss that is not finite.
    """

    def __init__(
        self,
        fn: Callable[[Any], Any],
        space: Space,
        budget: int,
        target: float | None = None,
        vectorized: bool = False,
    ) -> None:
        self.space = space
        self.budget = budget
        self.count = 0
        self.best: tuple[float, Point] = (math.inf, space.start)
        #: The lowest loss of the last batch.
        self.latest = math.inf
        self.highest = -math.inf
        #: Whether one point has given two different losses.
        self.random = False
        #: Called after each call of ``fn``, and after each batch.
        self.after_call: Callable[[], None] = lambda: None
        self.after_batch: Callable[[], None] = lambda: None
        self._fn = fn
        self.target = -math.inf if target is None else target
        self._vectorized = vectorized
        self._unit: float | None = None
        self._history = np.empty(min(budget, 1024))

    @property
    def remaining(self) -> int:
        return self.budget - self.count

    @property
    def unit(self) -> float:
        """The user's loss that the search sees as 1."""
        return self._unit or 1.0

    @property
    def reached_target(self) -> bool:
        return self.best[0] <= self.target and math.isfinite(self.best[0])

    @property
    def history(self) -> np.ndarray:
        view = self._history[: self.count]
        view.flags.writeable = False
        return view

    def at(self, point: Point, repeats: int = 1) -> np.ndarray:
        """Losses at one point."""
        return self([tensor.expand(repeats, *tensor.shape) for tensor in point])

    def check_random(self, point: Point, value: float) -> float:
        """Find out whether ``fn`` is random, and return its deviation at the point."""
        losses = self.at(point, 3)
        losses = losses[np.isfinite(losses)]
        deviation = float((losses - value).std(ddof=1)) if len(losses) > 1 else 0.0
        # Sums in a varying order, as on a GPU, are not worth averaging.
        self.random |= deviation > 10 * min(self.space.rounding, 1e-7) * abs(value)
        return deviation

    def __call__(self, batch: Point) -> np.ndarray:
        """The losses of a batch of points."""
        size = batch[0].shape[0]
        if size > self.remaining:
            size, batch = self.remaining, [tensor[: self.remaining] for tensor in batch]
        copies = self.space.copy_for_user(batch)
        # Far out on an unbounded manifold a point can overflow. fn gets the start in its place.
        if overflowed := _find_overflow(copies):
            batch = self.space.with_start(batch, overflowed)
            copies = self.space.copy_for_user(batch)
        losses: list[float] = []
        try:
            if self._vectorized:
                losses = _as_losses(self._fn(self.space.pack(copies)), size)
            else:
                for tensors in zip(*(copy.unbind() for copy in copies), strict=True):
                    losses.append(_as_loss(self._fn(self.space.pack(tensors))))
                    self.after_call()
                    if -math.inf < losses[-1] <= self.target:
                        break
        finally:
            # An interrupted batch still counts, and may hold the best point.
            values = self._record(batch, losses)
        self.after_batch()
        if self.reached_target or self.remaining == 0:
            raise SearchEnded
        if overflowed:
            values[overflowed] = math.inf
        return values

    def _record(self, batch: Point, losses: list[float]) -> np.ndarray:
        values = np.array(losses)
        if not losses:
            return values
        values[~np.isfinite(values)] = math.inf
        end = self.count + len(values)
        if end > len(self._history):
            self._history = np.resize(self._history, min(2 * end, self.budget))
        self._history[self.count : end] = np.minimum.accumulate(np.minimum(values, self.best[0]))
        lowest = int(values.argmin())
        self.latest = float(values[lowest])
        if self.latest < self.best[0]:
            self.best = (self.latest, select(batch, lowest))
        self.highest = max(self.highest, float(values.max()))
        self.count = end
        if self._unit is None and (usable := values[np.isfinite(values) & (values != 0)]).size:
            self._unit = math.ldexp(0.5, math.frexp(usable[0])[1])
        limit = _LARGEST_LOSS * self.unit
        return np.where(values < math.inf, values.clip(-limit, limit) / self.unit, math.inf)


def _find_overflow(batch: Point) -> list[int]:
    """The indices of the points that are not finite."""
    if all(cmath.isfinite(tensor.sum().item()) for tensor in batch):
        return []
    finite = [tensor.isfinite().reshape(len(tensor), -1).all(1).tolist() for tensor in batch]
    return np.flatnonzero(~np.all(finite, axis=0)).tolist()


def _as_loss(output: Any) -> float:
    if isinstance(output, float):
        return output
    if isinstance(output, Tensor) and output.ndim == 0 and output.is_floating_point():
        return output.item()
    values = _as_array(output)
    if values.size != 1:
        raise ValueError(
            f"fn returned {values.size} values for one point. Reduce them to one loss, with "
            ".sum() for example."
        )
    return values.item()


def _as_losses(output: Any, size: int) -> list[float]:
    if isinstance(output, Tensor) and output.shape == (size,) and output.is_floating_point():
        return output.tolist()
    values = _as_array(output)
    if values.size != size:
        raise ValueError(
            f"With vectorized=True, fn gets {size} points along the first axis and must return "
            f"{size} losses, but it returned the shape {values.shape}. Reduce over the other "
            "axes only."
        )
    return values.ravel().tolist()


def _as_array(output: Any) -> np.ndarray:
    if isinstance(output, Tensor):
        output = np.reshape(output.tolist(), output.shape)
    elif isinstance(output, (list, tuple)):
        output = [entry.tolist() if torch.is_tensor(entry) else entry for entry in output]
    values = np.asarray(output)
    if values.dtype.kind == "c":
        raise TypeError("fn returned a complex loss. Return its .real or its .abs().")
    if values.dtype.kind not in "biuf":
        raise TypeError(f"fn must return the loss as a tensor or a number, not {output!r}.")
    return values.astype(float)
