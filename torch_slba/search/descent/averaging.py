"""Descent below the noise of a single evaluation, for random losses."""

import math

import numpy as np

from torch_slba.search.constants import (
    CLEAR,
    LONG_STEP,
    NEGLIGIBLE,
    PATIENCE,
    SIGNIFICANT,
    TINY,
)
from torch_slba.search.descent.line_search import line_search
from torch_slba.search.descent.state import Outcome, State, secant_update, square_root
from torch_slba.search.objective import Asking, repeat
from torch_slba.search.space import select

# Probes are long enough for curvature to raise the loss by this many times the noise. Shorter ones
# drown, and longer ones are biased by the third derivative.
_RISE = 3.0
# A sweep's share in the running estimates of noise and curvature: a memory of about four sweeps.
_FORGETTING = 0.25
# The answer is a mean of the points with weights that grow as the square of time.
_RECENCY = 3
# While steps gain much, probes may rise by this share of the last gain, for sharper slopes.
_RISE_PER_DROP = 0.25
# Repeats of the point after a sweep. The variance of four falls to 1/100 once in 700 times.
_REPEATS, _UNLIKELY_FALL = 4, 100
# The curvature given to a probe without a finite loss. It halves the next one.
_AT_A_WALL = 4
# One sweep may double a probe's length, or cut it to a tenth: too long is the worse mistake.
_CORRECTIONS = (0.25, 100)


class Averaging:
    """Stochastic approximation on central differences in a randomly turned frame.

    Second differences correct the frame's lengths. The gain falls each time the gradient turns
    back (Kesten's rule), and the answer is a mean of the late points (Polyak's averaging).
    """

    def __init__(self, state: State) -> None:
        self._state = state
        self._inverse_hessian = state.inverse_curvature * np.eye(state.dimension)
        #: How often the gradient has turned back since the last clear progress.
        self._reversals = self._sweeps = 0
        self._mean = np.zeros(state.dimension)
        #: The longest probe, in magnitudes.
        self._reach = LONG_STEP

    @property
    def settled(self) -> bool:
        """Whether the basin's floor has been found, to within the noise."""
        return self._reversals >= PATIENCE

    def run(self) -> Asking[Outcome]:
        """Pause after each sweep, and go on for as long as the caller likes."""
        state = self._state
        state.window = 2 * PATIENCE
        previous = step = np.zeros(state.dimension)
        drop, walls = 0.0, 0
        while walls < state.window:
            rise = min(max(_RISE * state.noise, drop * _RISE_PER_DROP), CLEAR * state.noise)
            radius = math.sqrt(2 * rise)
            gradient, blocked = yield from self._sweep(radius)
            walls = walls + 1 if blocked else 0
            change = gradient - previous
            if drop > 0 and step @ change > drop / 2:
                self._inverse_hessian = secant_update(self._inverse_hessian, step, change)
            direction = -self._inverse_hessian @ gradient
            slope, drop = float(direction @ gradient), 0.0
            if -slope > state.noise * max(
                2 * SIGNIFICANT, state.dimension * state.noise / radius**2
            ):
                length, value, _ = yield from line_search(state, direction, slope)
                drop = state.value - value
            if drop > SIGNIFICANT * state.noise:
                step = length * direction
                state.advance(step, value)
                state.best = (value, state.frame.point)
                state.magnitude = max(state.magnitude, float(np.abs(step).max()) / 2)
                self._reversals, self._sweeps, self._mean = 0, 0, np.zeros_like(step)
            else:
                drop = 0.0
                yield from self._damped_step(direction, slope, previous, radius)
            previous = gradient
            yield from self._track_noise()
            yield None
        return Outcome.BLOCKED

    def _track_noise(self) -> Asking[None]:
        """Measure the loss at the point again. Its noise may shrink with it."""
        state = self._state
        losses = state.scaled((yield from repeat(state.frame.point, _REPEATS)))
        if len(losses := losses[np.isfinite(losses)]) > 1:
            variance, old = float(losses.var(ddof=1)), state.noise**2
            # A fall that chance cannot explain is followed at once, unless it is a discrete tie.
            share = 1.0 if 0 < variance < old / _UNLIKELY_FALL else _FORGETTING
            state.noise = max(math.sqrt(old + share * (variance - old)), TINY)
            state.value = float(losses.mean())
            state.best = (state.value, state.best[1])

    def _sweep(self, radius: float) -> Asking[tuple[np.ndarray, bool]]:
        """Measure the gradient and correct the curvature. Also tells whether a probe was lost."""
        state, size = self._state, self._state.dimension
        longest = self._reach * state.magnitude * math.sqrt(math.sqrt(state.frame.blocks)) / radius
        _, lengths, axes = np.linalg.svd(square_root(self._inverse_hessian))
        turn, _ = np.linalg.qr(state.rng.normal(size=(size, size)))
        lengths = lengths.clip(max(NEGLIGIBLE * min(lengths[0], longest), TINY), longest)
        rows = turn @ (lengths[:, None] * axes)
        losses = (yield from state.losses(radius * np.concatenate([rows, -rows]))).reshape(2, size)
        usable = np.isfinite(losses).all(0)
        ahead, behind = np.where(usable, losses - state.value, 0.0)
        slopes = (ahead - behind) / (2 * radius)
        curvatures = np.where(usable, (ahead + behind) / radius**2, _AT_A_WALL)
        # Within its error of 1, a curvature counts for little; far from it, nearly in full.
        error, misfit = SIGNIFICANT * state.noise / radius**2, curvatures - 1
        trust = np.maximum(misfit**2 / (misfit**2 + error**2), _FORGETTING)
        corrected = rows / np.sqrt((1 + trust * misfit).clip(*_CORRECTIONS))[:, None]
        self._inverse_hessian = corrected.T @ corrected
        return slopes @ turn / lengths @ axes, not usable.all()

    def _damped_step(
        self, direction: np.ndarray, slope: float, previous: np.ndarray, radius: float
    ) -> Asking[None]:
        """Take a step that single losses could not have confirmed."""
        state = self._state
        agreement = -(direction @ previous)
        if agreement <= 0:
            self._reversals += 1
        elif agreement > -slope * 2 / math.sqrt(state.dimension + 4):  # Two sigma, kept below 1.
            self._reversals = max(0, self._reversals - 1)
        self._sweeps += 1
        gain = min(1 / math.sqrt(1 + self._reversals), 2 * radius / math.sqrt(max(-slope, TINY)))
        step = gain * direction
        value = yield from state.loss(step)
        # By the model, a step along pure noise raises the loss by gain² · |slope| / 2.
        if value > state.value + SIGNIFICANT * state.noise - gain**2 * slope / 2:
            # Probes that span several wells give such steps, and would lengthen without end.
            self._reach /= 2 if math.isfinite(value) else 1
            return
        self._reach = min(LONG_STEP, self._reach * (1 + _FORGETTING))
        state.advance(step, value)
        age = min(self._sweeps, 1 + _RECENCY * self._reversals)
        self._mean = (self._mean - step) * (1 - _RECENCY / (2 + age))
        mean = state.frame.points(self._mean[None])
        if math.isfinite((yield mean)[0]):
            state.best = (value, select(mean, 0))
