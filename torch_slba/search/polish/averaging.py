"""Descent below the noise of a single evaluation."""

import math
from collections.abc import Generator

import numpy as np

from torch_slba.search.polish.line_search import line_search
from torch_slba.search.polish.noise import measure_noise
from torch_slba.search.polish.walker import Outcome, Walker, secant_update, square_root
from torch_slba.search.space import select

# Probes are long enough for curvature to raise the loss by this many times the noise.
_RISE = 3.0
_LONGEST_PROBE = 0.25


class Averaging:
    """Stochastic approximation on central differences in a randomly turned frame.

    Second differences correct the frame's lengths. The gain falls each time the gradient turns
    back (Kesten's rule), and the answer is a mean of the late points (Polyak's averaging).
    """

    def __init__(self, walker: Walker) -> None:
        self._walker = walker
        #: How often the gradient has turned back since the last clear progress.
        self.reversals = 0.0
        self._sweeps = 0
        self._mean = np.zeros(walker.dimension)

    def run(self) -> Generator[None, None, Outcome]:
        """Yield after each sweep, for as long as the caller likes."""
        walker = self._walker
        previous = step = np.zeros(walker.dimension)
        drop, walls = 0.0, 0
        while True:
            noise = walker.noise
            measure_noise(walker)
            if noise / 5 < walker.noise:
                walker.noise = math.sqrt(0.7 * noise**2 + 0.3 * walker.noise**2)
            radius = math.sqrt(2 * min(max(_RISE * walker.noise, drop / 4), 1e3 * walker.noise))
            gradient, blocked = self._sweep(radius)
            walls = walls + 1 if blocked else 0
            if walls >= 8:
                return Outcome.WALL
            if drop > 0 and step @ (gradient - previous) > drop / 2:
                walker.metric = secant_update(walker.metric, step, gradient - previous)
            direction = -walker.metric @ gradient
            slope = float(direction @ gradient)
            drop = 0.0
            if -slope > walker.noise * max(10, walker.dimension * walker.noise / radius**2):
                length, value, _ = line_search(walker, direction, slope)
                drop = walker.value - value
            if drop > 5 * walker.noise:
                step = length * direction
                walker.advance(step, value)
                self.reversals, self._sweeps, self._mean = 0.0, 0, np.zeros_like(step)
            else:
                drop = 0.0
                self._creep(direction, slope, previous, radius)
            previous = gradient
            yield

    def _sweep(self, radius: float) -> tuple[np.ndarray, bool]:
        """Measure the gradient and correct the metric. Also tells whether a probe was lost."""
        walker, size = self._walker, self._walker.dimension
        blocks = len(walker.frame.block_edges) - 1
        longest = _LONGEST_PROBE * walker.magnitude * blocks**0.25 / radius
        _, lengths, axes = np.linalg.svd(square_root(walker.metric))
        turn, _ = np.linalg.qr(walker.rng.normal(size=(size, size)))
        lengths = lengths.clip(max(1e-8 * min(lengths[0], longest), 1e-100), longest)
        rows = turn @ (lengths[:, None] * axes)
        losses = walker.losses(radius * np.concatenate([rows, -rows])).reshape(2, size)
        usable = np.isfinite(losses).all(0)
        ahead, behind = np.where(usable, losses - walker.value, 0.0)
        slopes = (ahead - behind) / (2 * radius)
        curvatures = np.where(usable, (ahead + behind) / radius**2, 4.0)
        # Within its error of 1, a curvature counts for little; far from it, nearly in full.
        error = 2 * walker.noise / radius**2
        misfit = curvatures - 1
        trust = np.maximum(misfit**2 / (misfit**2 + 9 * error**2), 0.2)
        corrected = rows / np.sqrt((1 + trust * misfit).clip(0.25, 100))[:, None]
        walker.metric = corrected.T @ corrected
        return slopes @ turn / lengths @ axes, not usable.all()

    def _creep(
        self, direction: np.ndarray, slope: float, previous: np.ndarray, radius: float
    ) -> None:
        """Take a damped step that single losses could not have confirmed."""
        walker = self._walker
        agreement = -(direction @ previous)
        if agreement <= 0:
            self.reversals += 1
        elif agreement > -slope * min(0.7, 2 / math.sqrt(walker.dimension)):
            self.reversals = max(0.0, self.reversals - 1)
        self._sweeps += 1
        gain = min((1 + self.reversals) ** -0.5, 2 * radius / math.sqrt(max(-slope, 1e-300)))
        step = gain * direction
        value = walker.loss(step)
        if math.isinf(value):
            return
        best = walker.best
        walker.advance(step, value)
        self._mean = (self._mean - step) * (1 - 3 / (2 + min(self._sweeps, 1 + 3 * self.reversals)))
        mean = walker.frame.points(self._mean[None])
        value = float(walker.objective(mean)[0])
        if math.isfinite(value) and (walker.objective.random or value < best[0]):
            walker.best = (value, select(mean, 0))
