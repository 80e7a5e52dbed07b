"""How the budget is spent: descend from the start, then challenge the result again and again."""

import itertools
import math

import numpy as np

from torch_slba.search.chains import ColdDescent
from torch_slba.search.descent import Descent
from torch_slba.search.exploration import Explorer
from torch_slba.search.objective import Objective
from torch_slba.search.polish import Polish
from torch_slba.search.space import Point

# The polish keeps dense matrices of this order.
_LARGEST_DENSE = 1500
# The most values of a random loss that are averaged at one point.
_MOST_REPEATS = 32


class Search:
    """The best descent so far leads, and descents from the explorer's starts challenge it."""

    def __init__(self, objective: Objective, rng: np.random.Generator) -> None:
        self._objective = objective
        self._space = objective.space
        self._rng = rng
        self._leader: Descent | None = None
        self._confirmed: tuple[float, Point] | None = None
        self._explorer = Explorer(objective, rng)

    @property
    def answer(self) -> tuple[float, Point]:
        """The loss, in the user's units, and the point to report now."""
        objective = self._objective
        if not objective.random or objective.reached_target or self._leader is None:
            return objective.best
        value, point = self._confirmed or self._leader.best
        return value * objective.unit, point

    def run(self) -> None:
        """Search until the objective raises ``SearchEnded``."""
        objective = self._objective
        leader = self._descend(*self._first_point(), rival=None)
        while True:
            if not leader.finished and objective.remaining <= self._reserve(leader):
                self._finish(leader)
            self._leader = leader = self._challenge(leader)

    def _first_point(self) -> tuple[float, Point]:
        """The start, or failing that the first point with a finite loss on a widening search."""
        point = self._space.start
        for attempt in itertools.count():
            if math.isfinite(value := float(self._objective.at(point)[0])):
                break
            if attempt < 6:
                size = 10.0 ** (attempt // 2 - 3)
                point = [f.shake(f.start, size, self._rng) for f in self._space.factors]
            else:
                reach = math.exp(self._rng.uniform(-2, min(attempt / 10, 14)))
                point = self._space.random(self._space.start, reach, self._rng)
        return value, point

    def _descend(self, value: float, point: Point, rival: Descent | None) -> Descent:
        objective, size = self._objective, self._space.size
        if size > _LARGEST_DENSE or objective.budget < 3 * (size + 2):
            descent: Descent = ColdDescent(objective, point, value, self._rng)
        else:
            descent = Polish(objective, point, value, self._rng, rival is not None and rival.sparse)
        if rival is None:
            self._leader = descent
        if math.isfinite(value):
            self._pursue(descent, rival)
        return descent

    def _challenge(self, leader: Descent) -> Descent:
        """Descend from another start, and return the better of the two."""
        challenger = self._descend(*self._explorer.propose(leader), leader)
        self._explorer.review(challenger.best[0], leader)
        return challenger if self._beats(challenger, leader) else leader

    def _pursue(self, descent: Descent, rival: Descent | None) -> None:
        while not (descent.finished or descent.settled):
            descent.advance()
            if self._should_pause(descent, rival):
                break

    def _should_pause(self, descent: Descent, rival: Descent | None) -> bool:
        """Whether the descent has all but converged, or cannot catch its rival."""
        objective = self._objective
        if objective.random and objective.remaining <= self._closing_cost():
            return True
        value, recent = descent.best[0], descent.recent_drop
        # Each further digit costs far more on a kinked loss.
        scale = min(abs(value), descent.drop) * (1e3 if descent.kinked else 1)
        if rival is None or value < rival.best[0]:
            return recent < 1e-8 * scale and objective.count > objective.budget / 5
        out_of_reach = value - rival.best[0] > 10 * abs(recent) + 3 * descent.noise
        out_of_time = not rival.finished and objective.remaining <= self._reserve(rival)
        return out_of_reach or out_of_time or recent < 1e-6 * scale

    def _beats(self, challenger: Descent, leader: Descent) -> bool:
        """A close contest on a random loss is decided by fresh values."""
        gap = challenger.best[0] - leader.best[0]
        if not self._objective.random or abs(gap) > 6 * max(challenger.noise, leader.noise):
            return gap < 0
        repeats = min(_MOST_REPEATS, self._objective.remaining // 20)
        if repeats < 2:
            return False
        new, old = (self._objective.at(d.best[1], repeats) for d in (challenger, leader))
        with np.errstate(invalid="ignore"):
            return bool(new.mean() + (new - old).std() / math.sqrt(repeats) < old.mean())

    def _reserve(self, leader: Descent) -> float:
        """The evaluations kept for the leader's last polish. Averaging out noise takes many."""
        noisy = leader.noise > 1e-4 * max(leader.drop, self._explorer.spread(leader))
        return max((0.6 if noisy else 0.08) * self._objective.budget, self._closing_cost())

    def _closing_cost(self) -> int:
        """Room for one more iteration, and then for measuring a random loss at the answer."""
        sweep = 2 * self._space.size + 20 if isinstance(self._leader, Polish) else 40
        return sweep + min(_MOST_REPEATS, self._objective.budget // 50 + 1)

    def _finish(self, leader: Descent) -> None:
        objective = self._objective
        while not leader.finished:
            if objective.random and objective.remaining <= self._closing_cost():
                self._confirm(leader.best[1])
            leader.advance()

    def _confirm(self, point: Point) -> None:
        """Spend what is left on an unbiased mean of the loss at the answer."""
        losses = self._objective.at(point, max(1, self._objective.remaining - 1))
        if np.isfinite(losses).any():
            self._confirmed = (float(losses[np.isfinite(losses)].mean()), point)
        self._objective.at(point)
