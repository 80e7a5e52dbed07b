"""The record of a search's evaluations, and the way in which its parts ask for more."""

import math
import sys
from collections.abc import Generator
from typing import Any, TypeAlias, TypeVar

import numpy as np

from torch_slba.search.constants import ULPS
from torch_slba.search.space import Point, Space, select

_T = TypeVar("_T")

#: A part of the search that needs losses. It yields a batch of points, and is sent their losses,
#: with ``inf`` for each that is not finite. A descent also yields None where it can be paused.
Asking: TypeAlias = Generator[Point | None, Any, _T]

EPSILON = sys.float_info.epsilon


class Objective:
    """What is known of the user's function, and how much of the budget is left."""

    def __init__(self, space: Space, budget: int, target: float | None = None) -> None:
        self.space = space
        self.budget = budget
        self.target = -math.inf if target is None else target
        self.count = 0
        self.best: tuple[float, Point] = (math.inf, space.start)
        #: The lowest loss of the last batch.
        self.latest = math.inf
        self.highest = -math.inf
        #: Whether one point has given two different losses.
        self.random = False
        self._history = np.empty(1)

    @property
    def remaining(self) -> int:
        return self.budget - self.count

    @property
    def reached_target(self) -> bool:
        return self.best[0] <= self.target and math.isfinite(self.best[0])

    @property
    def history(self) -> np.ndarray:
        view = self._history[: self.count]
        view.flags.writeable = False
        return view

    def record(self, batch: Point, losses: np.ndarray) -> None:
        """Count the first points of the batch, one for each loss."""
        end = self.count + len(losses)
        if end > len(self._history):
            self._history = np.resize(self._history, min(2 * end, self.budget))
        self._history[self.count : end] = np.minimum.accumulate(np.minimum(losses, self.best[0]))
        lowest = int(losses.argmin())
        self.latest = float(losses[lowest])
        if self.latest < self.best[0]:
            self.best = (self.latest, select(batch, lowest))
        self.highest = max(self.highest, float(losses.max()))
        self.count = end

    def restore(self, history: np.ndarray, point: Point, highest: float, random: bool) -> None:
        """Take over the record of an earlier search."""
        self._history, self.count = history.copy(), len(history)
        self.best = (float(history.min(initial=math.inf)), point)
        self.highest, self.random = highest, random

    def check_random(self, point: Point, value: float, repeats: int = 2) -> Asking[float]:
        """Find out whether the function is random, and return how far repeats are from value."""
        losses = yield from repeat(point, repeats)
        difference = float(np.abs(losses[np.isfinite(losses)] - value).max(initial=0))
        # Single-precision sums in a varying order, as on a GPU, are not worth averaging.
        rounding = min(self.space.rounding, float(np.finfo(np.float32).eps))
        self.random |= difference > ULPS * rounding * abs(value)
        return difference


def repeat(point: Point, times: int) -> Asking[np.ndarray]:
    """Several losses at one point."""
    return (yield [tensor.expand(times, *tensor.shape) for tensor in point])


def loss_at(point: Point) -> Asking[float]:
    return float((yield from repeat(point, 1))[0])
