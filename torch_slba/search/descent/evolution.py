"""CMA-ES in the moving frame, for losses whose slopes mislead: rugged, stepped or walled in.

It adapts a square root of the covariance, which needs no factorisation (Beyer and Sendhoff's
MA-ES). The rates are those of Hansen's tutorial, arXiv:1604.00772, table 1.
"""

import math
import statistics

import numpy as np

from torch_slba.search.constants import LARGEST_DENSE, LONGEST_STEP, PATIENCE, ULPS
from torch_slba.search.descent.state import Outcome, State
from torch_slba.search.objective import EPSILON, Asking
from torch_slba.search.space import select

# The weights make the mean as precise as that of about a quarter of the population.
_POPULATION_PER_MASS = 4
# Progress is judged over 10 + 10 n/population generations, like Hansen's stopping tests.
_WINDOW = 10


def default_population(dimension: int) -> int:
    return 4 + int(3 * math.log(dimension))


class Distribution:
    """A normal law of steps, which learns from the order of their losses."""

    def __init__(self, n: int, population: int, deviation: float) -> None:
        self.deviation = deviation
        self._root = np.eye(n) if n <= LARGEST_DENSE else None
        self._path = np.zeros(n)
        raw = np.log((population + 1) / 2 / np.arange(1, population + 1))
        better, worse = raw.clip(min=0), raw.clip(max=0)
        self._weights = better / better.sum()
        self._mass = mass = 1 / (self._weights @ self._weights)
        self._path_rate = (mass + 2) / (n + mass + 5)
        self._damping = 1 + self._path_rate + 2 * max(0, math.sqrt((mass - 1) / (n + 1)) - 1)
        self._rank_one = 2 / ((n + 1.3) ** 2 + mass)
        self._rank_mu = min(1 - self._rank_one, 2 * (mass - 2 + 1 / mass) / ((n + 2) ** 2 + mass))
        # The worse half shrinks the covariance, but never to zero.
        self._worse = worse / -worse.sum() * min(1, 1 / (n * self._rank_mu))

    def steps(self, normals: np.ndarray) -> np.ndarray:
        return self.deviation * (normals if self._root is None else normals @ self._root)

    def update(self, ranked: np.ndarray) -> np.ndarray:
        """Learn from the normal draws, best first, and return the step of the mean."""
        n, rate = len(self._path), self._path_rate
        mean = self._weights @ ranked
        step = self.steps(mean)
        self._path = (1 - rate) * self._path + math.sqrt(rate * (2 - rate) * self._mass) * mean
        excess = self._path @ self._path / n - 1
        self.deviation *= math.exp(min(rate / self._damping * excess / 2, 1))
        if self._root is not None:
            weights = self._weights + self._worse * n / np.square(ranked).sum(1)
            rows = np.vstack([ranked, self._path])
            rates = np.append(self._rank_mu * weights, self._rank_one) / 2
            decay = (self._rank_one + self._rank_mu * (1 + self._worse.sum())) / 2
            self._root = (1 - decay) * self._root + (rates * rows.T) @ (rows @ self._root)
            size = np.linalg.norm(self._root) / math.sqrt(n)
            self._root /= size
            self.deviation *= size
        return step


def evolve(state: State, distance: float, growth: int = 1) -> Asking[Outcome]:
    """Start with steps of ``distance`` in each block, and ``growth`` times the usual population."""
    n, rng = state.dimension, state.rng
    population = growth * default_population(n)
    per_block = math.sqrt(state.frame.blocks / n)
    # On a bowl one magnitude away, longer steps lose more to curvature than selection gains.
    distance = min(distance, state.magnitude * population / _POPULATION_PER_MASS / math.sqrt(n))
    law = Distribution(n, population, distance * per_block)
    state.window = window = _WINDOW + _WINDOW * n // population
    medians: list[float] = []
    ties = 0
    while True:
        normals = rng.normal(size=(population, n))
        batch = state.frame.points(law.steps(normals))
        losses = state.scaled((yield batch))
        order = np.argsort(losses, kind="stable")
        lowest, median = float(losses[order[0]]), float(losses[order[population // 2]])
        level = not median - lowest > ULPS * EPSILON * abs(lowest)
        missed = level and lowest > state.best[0] + ULPS * EPSILON * abs(state.best[0])
        state.repeats = 0 if lowest < state.best[0] else state.repeats + (lowest == state.best[0])
        if missed:
            # Most steps have left the well for a plateau, or for where the loss is not finite.
            state.return_to_best()
            law.deviation /= 2
        else:
            best = state.best
            state.advance(law.update(normals[order]), median)
            if state.objective.random:
                state.best = (median, state.frame.point)
            else:
                state.best = (lowest, select(batch, int(order[0]))) if lowest < best[0] else best
            medians.append(median)
            state.height = min(median - lowest, 1 / EPSILON)
        law.deviation = min(law.deviation, LONGEST_STEP * state.magnitude * per_block)
        yield None
        ties = ties + 1 if level and not missed else 0
        if ties == 2 or law.deviation < EPSILON * state.magnitude:
            return Outcome.CONVERGED
        if _stagnant(medians, PATIENCE * window):
            return Outcome.STALLED


def _stagnant(medians: list[float], window: int) -> bool:
    """Whether the last window of generations was no better than the one before."""
    if not medians or len(medians) % window or len(medians) < 2 * window:
        return False
    return statistics.median(medians[-window:]) >= statistics.median(medians[-2 * window : -window])
