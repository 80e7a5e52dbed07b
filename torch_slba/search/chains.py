"""AdaptiveSLBA run on the objective: hot, to cross barriers, or cold, in high dimension."""

import math
import warnings
from collections.abc import Iterator, Sequence

import geoopt
import numpy as np
import torch

from torch_slba.optimizers.adaptive import AdaptiveSLBA
from torch_slba.search.descent import Descent
from torch_slba.search.objective import Objective
from torch_slba.search.space import Point, select, stack

# The last temperature of an annealing, as a share of its first.
_COOLING = 1 / 20
# The most that descent moves a block in one step, in magnitudes.
_LONGEST_STEP = 0.3


class Chains:
    """Independent runs from the given starts, with one call of the objective a step."""

    def __init__(
        self,
        objective: Objective,
        starts: Sequence[Point],
        rates: Sequence[float],
        rng: np.random.Generator,
    ) -> None:
        self._objective = objective
        space = objective.space
        starts = [start if space.holds(start) else space.start for start in starts]
        self.centres: Point = [
            torch.nn.Parameter(tensor)
            if factor.flat
            else geoopt.ManifoldParameter(tensor, manifold=factor.manifold)
            for factor, tensor in zip(space.factors, stack(starts), strict=True)
        ]
        self._rates = rates
        self._optimizer = AdaptiveSLBA(
            [{"params": [p], "lr": rate} for p, rate in zip(self.centres, rates, strict=True)],
            chains=len(starts),
            seed=int(rng.integers(2**31)),
            distributed="off",
        )
        #: The lowest loss of the last step, and its point.
        self.lowest: tuple[float, Point] = (math.inf, starts[0])
        self._last_finite = stack(starts)

    def step(self, kappa: float = math.inf, schedule: float = 1.0) -> np.ndarray:
        """Move every chain. Returns the losses at the centres before the move."""
        for group, rate in zip(self._optimizer.param_groups, self._rates, strict=True):
            group.update(kappa=kappa, lr=schedule * rate)
        with warnings.catch_warnings():
            # A search needs no exact Gibbs law.
            warnings.filterwarnings("ignore", ".*Gibbs law")
            losses = self._optimizer._step_batched(self._evaluate)
        for chain in np.flatnonzero(np.isinf(losses)):
            for centre, saved in zip(self.centres, self._last_finite, strict=True):
                centre[chain] = saved[chain]
        return losses

    def _evaluate(self, points: Point) -> np.ndarray:
        batch = [tensor.flatten(0, 1) for tensor in points]
        losses = self._objective(batch)
        self.lowest = (float(losses.min()), select(batch, int(losses.argmin())))
        losses = losses.reshape(len(points[0]), -1)
        for chain in np.flatnonzero(np.isfinite(losses[0])):
            for tensor, saved in zip(points, self._last_finite, strict=True):
                saved[chain] = tensor[0, chain]
            # A lost probe counts as the worst, which steers the chain away from it.
            column = losses[:, chain]
            finite = column[np.isfinite(column)]
            column[np.isinf(column)] = 2 * finite.max() - finite.min()
        return losses


def _rates(objective: Objective, point: Point) -> list[float]:
    """For each factor, its lr."""
    return [_LONGEST_STEP * length for length in objective.space.unit_lengths(point)]


def anneal(
    objective: Objective,
    starts: Sequence[Point],
    temperature: float,
    steps: int,
    rng: np.random.Generator,
) -> tuple[float, Point]:
    """Cool the chains from the law exp(−loss/temperature), and return the best of their ends."""
    chains = Chains(objective, starts, _rates(objective, starts[0]), rng)
    for progress in np.linspace(0, 1, steps):
        chains.step(kappa=1 / (2 * temperature * _COOLING ** float(progress) ** 2))
    return chains.lowest


class ColdDescent(Descent):
    """Descends by AdaptiveSLBA alone, where whole gradients cost too much time or memory."""

    _STAGE = 4

    def __init__(
        self, objective: Objective, point: Point, value: float, rng: np.random.Generator
    ) -> None:
        super().__init__(value)
        self.window = 25 + objective.space.size // 50
        self._objective = objective
        self._rng = rng
        self._best = (value, point)
        self._noise = 0.0

    @property
    def best(self) -> tuple[float, Point]:
        return self._best

    @property
    def noise(self) -> float:
        return self._noise

    def _iterate(self) -> Iterator[None]:
        objective, (value, point) = self._objective, self._best
        if objective.remaining > 100:
            self._noise = objective.check_random(point, value)
        allowance = objective.remaining
        rates = _rates(objective, point)
        rates = [
            r / 3 if f.flat else r for f, r in zip(objective.space.factors, rates, strict=True)
        ]
        chains = Chains(objective, [point], rates, self._rng)
        while objective.random or self.recent_drop > 0:
            # Shorter steps at the end average out noise, and the zigzag across kinks.
            schedule = min(1.0, (1 if objective.random else 5) * objective.remaining / allowance)
            before = select(chains.centres, 0)
            losses = [chains.step(schedule=schedule)[0] for _ in range(self._STAGE)]
            after = select(chains.centres, 0)
            if objective.random:
                self._best = (float(np.mean(losses)), after)
            elif chains.lowest[0] < self._best[0]:
                self._best = chains.lowest
            if losses[-1] < losses[0] - 5 * self._noise:
                raised = self._raise_rates(rates, before, after)
                if raised != rates:
                    rates, chains = raised, Chains(objective, [after], raised, self._rng)
            yield

    def _raise_rates(self, rates: list[float], before: Point, after: Point) -> list[float]:
        """Flat space has no natural length, so lift the cap on a step whenever it binds."""
        raised = []
        for factor, rate, old, new in zip(
            self._objective.space.factors, rates, before, after, strict=True
        ):
            moved = float((new - old).norm()) / math.sqrt(old.numel() * self._STAGE)
            raised.append(10 * rate if factor.flat and moved > 0.5 * rate else rate)
        return raised
