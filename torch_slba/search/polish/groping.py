"""Descent where differences say little: along a wall of non-finite losses, or across jumps."""

import math
from collections.abc import Generator

import numpy as np

from torch_slba.search.polish.walker import Outcome, Walker


def grope(walker: Walker) -> Generator[None, None, Outcome]:
    """Try random steps, keep those that are no worse, and yield after each ``dimension`` or so.

    The frame stretches along recent successes and shrinks along recent steps into the wall, as in
    the constrained (1+1) evolution strategy of Arnold and Hansen.
    """
    size = walker.dimension
    frame = np.eye(size)
    length = 0.01 * walker.magnitude
    successes, wall = np.zeros(size), np.zeros(size)
    memory, stretch = 2 / (size + 2), 2 / (size**2 + 6)
    while True:
        started = walker.value
        for _ in range(20 + 10 * size):
            shape = frame @ walker.rng.normal(size=size)
            value = walker.loss(length * shape)
            if math.isinf(value):
                wall += (shape - wall) * memory / 2
                frame = _rescale(frame, wall, 1 - 0.1 * memory)
            elif value <= walker.value:
                walker.advance(length * shape, value)
                successes = (1 - memory) * successes + math.sqrt(memory * (2 - memory)) * shape
                squared = np.square(np.linalg.solve(frame, successes)).sum()
                frame = _rescale(frame, successes, math.sqrt(1 + stretch * squared))
                frame *= math.sqrt(1 - stretch)
                length *= math.exp(memory)
            else:
                length *= math.exp(-memory * 2 / 9)
        reach = length * np.abs(frame).max() / walker.magnitude
        tiny = reach < walker.objective.space.rounding or 0 < started - walker.value <= walker.noise
        if tiny or reach > 10 or np.linalg.cond(frame) > 1e12:
            return Outcome.FLOOR
        yield


def _rescale(frame: np.ndarray, direction: np.ndarray, factor: float) -> np.ndarray:
    inner = np.linalg.solve(frame, direction)
    return frame + np.outer(direction, inner * ((factor - 1) / (inner @ inner)))
