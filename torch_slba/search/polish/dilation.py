"""Shor's r-algorithm, for losses with kinks.

The frame shrinks along each change of gradient, which is the direction across a kink, so steps
come to run along the kinks. No step has to lower the loss.
"""

import itertools
import math
from collections import deque
from collections.abc import Generator

import numpy as np

from torch_slba.search.polish.quasi_newton import bend
from torch_slba.search.polish.sparse import SparseGradients
from torch_slba.search.polish.walker import Outcome, Walker

# The factor by which the frame shrinks along a change of gradient.
_SHRINK = 0.55
# The annealing's last step, as a share of its first, and the most steps that it takes.
_COOLING = 1 / 40
_STEPS_PER_DIMENSION = 12
# Steps after which it is known whether gradients come cheap enough for annealing.
_TRIAL_STEPS = 10


class Dilation:
    """Runs ``converge``, after ``anneal`` if wanted. ``length`` is that of the first step."""

    def __init__(self, walker: Walker, length: float) -> None:
        self._walker = walker
        #: Its rows are the frame's vectors.
        self._frame = np.eye(walker.dimension)
        self._length = length
        self._gradients = SparseGradients(walker)
        self._gradient = self._measure_gradient(0.0)
        self._sparse_steps = 0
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

    def converge(self, report_sparse: bool) -> Generator[None, None, Outcome]:
        """Step to just past the first kink of each line, yielding after each.

        Going on until the loss rises would overshoot so far that the steps diverge.
        """
        walker, faint_steps = self._walker, 0
        for index in itertools.count():
            if report_sparse and index == _TRIAL_STEPS and self._sparse_steps > index / 2:
                break
            unit = self._step()
            slope = float(unit @ self._gradient)
            multiple = increment = 1.0
            previous, value = walker.value, walker.loss(unit)
            while value - previous < 0.8 * slope * increment and multiple < 1e3:
                increment = max(1.0, multiple / 2)
                multiple += increment
                previous, value = value, walker.loss(multiple * unit)
            if multiple > 1:
                self._length *= math.sqrt(multiple / 3)
            elif value > previous:
                self._length *= 0.8
            if outcome := self._take(multiple * unit, value):
                return outcome
            faint_steps = faint_steps + 1 if -slope < walker.noise else 0
            if faint_steps >= 5:
                return Outcome.FLOOR
            yield
        return Outcome.SPARSE

    def _step(self) -> np.ndarray:
        slopes = self._frame @ self._gradient
        if not (steepness := math.sqrt(slopes @ slopes)) > 0:
            # A level patch, such as the flat side of a hinge.
            return self._length * self._walker.random_direction() @ self._frame
        return -self._length / steepness * slopes @ self._frame

    def _shrink(self, change: np.ndarray) -> None:
        across = self._frame @ change
        if (squared := across @ across) > 0:
            self._frame -= np.outer((1 - _SHRINK) / squared * across, across @ self._frame)
            self._frame *= math.sqrt(len(across)) / np.linalg.norm(self._frame)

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
        self._gradient = self._measure_gradient(radius)
        self._sparse_steps += 0 < 2 * int(np.count_nonzero(self._gradient)) <= walker.dimension
        change = self._gradient - previous
        self._shrink(change)
        self._smooth.append(step @ change > 0 and bend(drop, step, previous, self._gradient) < 0.01)
        return Outcome.SMOOTH if sum(self._smooth) == self._smooth.maxlen else None

    def _measure_gradient(self, radius: float) -> np.ndarray:
        """A ``radius`` of 0 stands for one that is not known yet."""
        rounding, magnitude = self._walker.objective.space.rounding, self._walker.magnitude
        share = radius / magnitude or math.sqrt(rounding)
        return self._gradients.measure(min(max(share, 8 * rounding), 0.02) * magnitude)
