"""Shor's r-algorithm, for losses with kinks.

The frame shrinks along each change of gradient, which is the direction across a kink, so steps
come to run along the kinks. No step has to lower the loss.
"""

import math

import numpy as np

from torch_slba.search.constants import BUDGET_PARTS, CLEAR, DECADE, LONG_STEP, PATIENCE, TINY
from torch_slba.search.descent.bfgs import bend
from torch_slba.search.descent.sparse import SparseGradients
from torch_slba.search.descent.state import Outcome, State
from torch_slba.search.objective import Asking

# The factor by which the frame shrinks along a change of gradient. Shor's range is 1/3 to 1/2;
# gradients from differences want a little less.
_SHRINK = 0.55
# A line has met a kink when its slope has fallen to this share. A step that rises shrinks by it.
_FLATTER = 0.8
# The number of steps that a line should take, as in Stetsyuk's ralgb5.
_STEPS_PER_LINE = 3
# The annealing's first step over its last, and its steps a dimension. Chosen on line packings.
_COOLING, _ANNEALING_STEPS = 40, 12
# The loss is smooth again after 10 steps in a row that bend by less than 1%.
_SMOOTH_STEPS, _SMOOTH_BEND = 10, 0.01


class Shor:
    """One run of the method, from the state's point."""

    def __init__(self, state: State) -> None:
        self._state = state
        #: Its rows are the frame's vectors.
        self._frame = np.eye(state.dimension)
        shortest, longest = state.magnitude / CLEAR, LONG_STEP * state.magnitude
        self._length = min(max(DECADE * state.last_step_length, shortest), longest)
        self._gradients = SparseGradients(state)
        self._gradient = np.zeros(state.dimension)
        self._smooth_steps = 0

    def run(self, anneal: bool) -> Asking[Outcome]:
        """Annealing takes many steps, so it is for losses whose gradients come cheap."""
        state = self._state
        state.window = _SMOOTH_STEPS + state.dimension
        self._gradient = yield from self._measure_gradient(0.0)
        outcome = (yield from self._anneal()) if anneal else None
        outcome = outcome or (yield from self._converge())
        state.return_to_best()
        return outcome

    def _anneal(self) -> Asking[Outcome | None]:
        """Shorten the steps on a schedule. Long steps pass over shallow minima."""
        state, objective = self._state, self._state.objective
        steps, started = _ANNEALING_STEPS * state.dimension, objective.count
        allowance = objective.remaining * (1 - 1 / BUDGET_PARTS)
        for index in range(steps):
            progress = max(index / steps, (objective.count - started) / allowance)
            if progress >= 1:
                break
            self._length = LONG_STEP * state.magnitude / _COOLING**progress
            step = self._step()
            if outcome := (yield from self._take(step, (yield from state.loss(step)))):
                return outcome
        return None

    def _converge(self) -> Asking[Outcome]:
        """Step to just past the first kink of each line, pausing after each.

        Going on until the loss rises would overshoot so far that the steps diverge.
        """
        state, faint_steps = self._state, 0
        while faint_steps <= PATIENCE:
            unit = self._step()
            slope = float(unit @ self._gradient)
            multiple = increment = 1.0
            previous, value = state.value, (yield from state.loss(unit))
            while value - previous < _FLATTER * slope * increment and multiple < CLEAR:
                increment = max(1.0, multiple / 2)
                multiple += increment
                previous, value = value, (yield from state.loss(multiple * unit))
            if multiple > 1:
                self._length *= math.sqrt(multiple / _STEPS_PER_LINE)
            elif value > previous:
                self._length *= _FLATTER
            if outcome := (yield from self._take(multiple * unit, value)):
                return outcome
            faint_steps = faint_steps + 1 if -slope < state.noise else 0
            yield None
        return Outcome.CONVERGED

    def _step(self) -> np.ndarray:
        slopes = self._frame @ self._gradient
        if not (steepness := math.sqrt(slopes @ slopes)) > 0:
            # A level patch, such as the flat side of a hinge.
            return self._length * self._state.random_direction() @ self._frame
        return -self._length / steepness * slopes @ self._frame

    def _take(self, step: np.ndarray, value: float) -> Asking[Outcome | None]:
        state, previous = self._state, self._gradient
        if math.isinf(value):
            step = step / DECADE
            if math.isinf(value := (yield from state.loss(step))):
                return Outcome.BLOCKED
        drop = state.value - value
        state.advance(step, value)
        # The probe's change of loss lies midway, in ratio, between the noise and the step's.
        steepness = max(float(np.linalg.norm(previous)), TINY)
        radius = math.sqrt(state.noise * abs(step @ previous)) / steepness
        self._gradient = yield from self._measure_gradient(radius)
        change = self._gradient - previous
        self._shrink(change)
        smooth = step @ change > 0 and bend(drop, step, previous, self._gradient) < _SMOOTH_BEND
        self._smooth_steps = self._smooth_steps + 1 if smooth else 0
        return Outcome.SMOOTH if self._smooth_steps == _SMOOTH_STEPS else None

    def _shrink(self, change: np.ndarray) -> None:
        across = self._frame @ change
        if (squared := across @ across) > 0:
            self._frame -= np.outer((1 - _SHRINK) / squared * across, across @ self._frame)
            self._frame *= math.sqrt(len(across)) / np.linalg.norm(self._frame)

    def _measure_gradient(self, radius: float) -> Asking[np.ndarray]:
        """A ``radius`` of 0 stands for one that is not known yet."""
        state = self._state
        radius = radius or math.sqrt(state.objective.space.rounding) * state.magnitude
        longest = LONG_STEP * state.magnitude / DECADE
        return self._gradients.measure(min(max(radius, state.resolution), longest))
