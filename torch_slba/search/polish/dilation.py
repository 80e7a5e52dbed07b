"""Shor's r-algorithm, for losses with kinks.

The frame shrinks along each change of gradient, which is the direction across a kink, so steps
come to run along the kinks. No step has to lower the loss.
"""

import math
from collections import deque
from collections.abc import Generator

import numpy as np

from torch_slba.search.polish.gradients import sparse_gradient
from torch_slba.search.polish.quasi_newton import bend
from torch_slba.search.polish.walker import Outcome, Walker

# The share of the metric that is removed along a change of gradient.
_SHRINK = 0.7
_FIRST_LENGTH = 0.4
_COOLING = 1 / 40
_STEPS_PER_DIMENSION = 12


class Dilation:
    """Runs in two stages: ``anneal``, then ``converge``."""

    def __init__(self, walker: Walker) -> None:
        self._walker = walker
        self._metric = np.eye(walker.dimension)
        self._length = _FIRST_LENGTH * walker.magnitude
        self._gradient = sparse_gradient(walker, self._clip(0.0))
        self._smooth: deque[bool] = deque(maxlen=10)

    def anneal(self, evaluations: float) -> Outcome | None:
        """Shorten the steps on a schedule. Long steps pass over shallow minima."""
        walker, first_length = self._walker, self._length
        steps, started = _STEPS_PER_DIMENSION * walker.dimension, walker.objective.count
        for index in range(steps):
            progress = max(index / steps, (walker.objective.count - started) / evaluations)
            if progress >= 1:
                break
            self._length = first_length * _COOLING**progress
            step = self._step()
            if outcome := self._take(step, walker.loss(step)):
                return outcome
        return None

    def converge(self) -> Generator[None, None, Outcome]:
        """Step to just past the lowest point of each line, yielding after each."""
        walker = self._walker
        while True:
            unit = self._step()
            multiple, previous, value = 1.0, walker.value, walker.loss(unit)
            while value < previous and multiple < 1e3:
                multiple += max(1.0, multiple / 2)
                previous, value = value, walker.loss(multiple * unit)
            self._length *= 0.9 if multiple == 1 else math.sqrt(multiple / 2)
            if outcome := self._take(multiple * unit, value):
                return outcome
            if abs(unit @ self._gradient) < walker.noise:
                return Outcome.FLOOR
            yield

    def _step(self) -> np.ndarray:
        image = self._metric @ self._gradient
        squared = image @ self._gradient
        if not squared > 0:
            # A level patch, such as the flat side of a hinge.
            return self._length * self._metric @ self._walker.random_direction()
        return -self._length / math.sqrt(squared) * image

    def _take(self, step: np.ndarray, value: float) -> Outcome | None:
        walker, previous = self._walker, self._gradient
        for _ in range(6):
            if math.isfinite(value):
                break
            step = step / 3
            value = walker.loss(step)
        if math.isinf(value):
            return Outcome.WALL
        drop = walker.value - value
        walker.advance(step, value)
        # The probe's change of loss lies midway, in ratio, between the noise and the step's.
        steepness = max(float(np.linalg.norm(previous)), 1e-100)
        radius = math.sqrt(walker.noise * abs(step @ previous)) / steepness
        self._gradient = sparse_gradient(walker, self._clip(radius))
        change = self._gradient - previous
        image = self._metric @ change
        if (squared := image @ change) > 0:
            self._metric -= np.outer(_SHRINK / squared * image, image)
            self._metric *= walker.dimension / np.trace(self._metric)
        self._smooth.append(step @ change > 0 and bend(drop, step, previous, self._gradient) < 0.01)
        return Outcome.SMOOTH if sum(self._smooth) == self._smooth.maxlen else None

    def _clip(self, radius: float) -> float:
        rounding, magnitude = self._walker.objective.space.rounding, self._walker.magnitude
        return min(
            max(radius or math.sqrt(rounding) * magnitude, 8 * rounding * magnitude),
            0.02 * magnitude,
        )
