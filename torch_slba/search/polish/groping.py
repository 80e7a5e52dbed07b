"""Descent where differences say little: along a wall of non-finite losses."""

import math
from collections.abc import Iterator

import numpy as np

from torch_slba.search.polish.walker import Walker


class _Shape:
    """A matrix that shapes random steps. Its inverse is kept up, to spare a solve each step."""

    def __init__(self, size: int) -> None:
        self.matrix, self.inverse = np.eye(size), np.eye(size)

    def stretch(self, direction: np.ndarray, factor: float) -> None:
        inner = self.inverse @ direction
        weights = inner / (inner @ inner)
        self.matrix += np.outer((factor - 1) * direction, weights)
        self.inverse += np.outer((1 / factor - 1) * weights, inner @ self.inverse)


def grope(walker: Walker) -> Iterator[None]:
    """Try random steps, keep those that are no worse, and yield after about ten a dimension.

    The steps stretch along recent successes and shrink along recent steps into the wall, as in
    the constrained (1+1) evolution strategy of Arnold and Hansen.
    """
    size = walker.dimension
    shape = _Shape(size)
    length = 0.01 * walker.magnitude
    successes, wall = np.zeros(size), np.zeros(size)
    memory, learning_rate = 2 / (size + 2), 2 / (size**2 + 6)
    while True:
        started = walker.value
        for _ in range(20 + 10 * size):
            step = shape.matrix @ walker.rng.normal(size=size)
            value = walker.loss(length * step)
            if math.isinf(value):
                wall += (step - wall) * memory / 2
                shape.stretch(wall, 1 - 0.1 * memory)
            elif value <= walker.value:
                walker.advance(length * step, value)
                successes = (1 - memory) * successes + math.sqrt(memory * (2 - memory)) * step
                squared = np.square(shape.inverse @ successes).sum()
                shape.stretch(successes, math.sqrt(1 + learning_rate * squared))
                length *= math.exp(memory) * math.sqrt(1 - learning_rate)
            else:
                length *= math.exp(-memory * 2 / 9)
        longest = np.abs(shape.matrix).max()
        too_short = length * longest < walker.objective.space.rounding * walker.magnitude
        too_long = length * longest > 10 * walker.magnitude
        degenerate = longest * np.abs(shape.inverse).max() > 1e12
        if too_short or too_long or degenerate or 0 < started - walker.value <= walker.noise:
            return
        yield
