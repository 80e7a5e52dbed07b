"""BFGS in the moving frame, for smooth losses."""

import math
from collections import deque
from collections.abc import Generator

import numpy as np

from torch_slba.search.polish.gradients import frame_gradient
from torch_slba.search.polish.line_search import line_search
from torch_slba.search.polish.walker import Outcome, Walker, secant_update


def bend(drop: float, step: np.ndarray, before: np.ndarray, after: np.ndarray) -> float:
    """The error of the trapezoid rule over a step: 0 on a parabola, up to ½ across a kink."""
    error = abs(drop + float((before + after) @ step) / 2)
    return error / max(abs(float((after - before) @ step)), 1e-300)


def _ignored(walker: Walker, gradient: np.ndarray) -> np.ndarray:
    """Which slopes are zero but for the error of the differences."""
    promise = max(float(gradient @ walker.metric @ gradient), walker.noise)
    error = min(max(30 * math.sqrt(walker.noise / promise), 1e-5), 0.02)
    return np.abs(gradient) <= error * np.abs(gradient).max()


def _switched(walker: Walker, before: np.ndarray, after: np.ndarray) -> bool:
    """Whether the loss now ignores coordinates that mattered, and heeds some that did not."""
    return all(
        (_ignored(walker, one) & (np.abs(other) > 0.3 * np.abs(other).max())).any()
        for one, other in ((before, after), (after, before))
    )


def quasi_newton(walker: Walker) -> Generator[None, None, Outcome]:
    """Descend, yielding after each step.

    The metric is ``scale * unexplored + learnt``. That is L-BFGS with every pair kept: directions
    not yet explored take their scale from recent steps.
    """
    initial = unexplored = walker.metric
    learnt = np.zeros_like(initial)
    bends: deque[bool] = deque(maxlen=10)
    switches: deque[bool] = deque(maxlen=6)
    walls = 0
    gradient = frame_gradient(walker)
    began_sparse = _ignored(walker, gradient).mean() >= 0.5
    while True:
        direction = -walker.metric @ gradient
        slope = float(direction @ gradient)
        if not slope < 0:
            return Outcome.FLOOR
        length, value, blocked = line_search(walker, direction, slope)
        step, drop = length * direction, walker.value - value
        walls = walls + 1 if blocked else 0
        if length > 0:
            walker.advance(step, value)
        if walls >= 4 or (blocked and length == 0):
            return Outcome.WALL
        if drop <= 4 * walker.noise:
            return (
                Outcome.FLOOR if -slope < 1e3 * walker.dimension * walker.noise else Outcome.STUCK
            )
        yield
        previous, gradient = gradient, frame_gradient(walker)
        change = gradient - previous
        clear = drop > 1e3 * walker.dimension * walker.noise
        bends.append(clear and bend(drop, step, previous, gradient) > 0.15)
        switches.append((bends[-1] or began_sparse) and _switched(walker, previous, gradient))
        if sum(switches) >= (2 if began_sparse else 4):
            return Outcome.SPARSE
        if sum(bends) >= 8:
            return Outcome.KINKED
        if step @ change > 1e-3 * drop:
            unexplored = secant_update(unexplored, step, change, weight=0.0)
            learnt = secant_update(learnt, step, change)
            scale = step @ change / (change @ initial @ change)
            walker.metric = scale * unexplored + learnt
