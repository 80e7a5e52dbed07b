"""Where to descend from next. Temperatures come from the measured losses."""

import math
from enum import Enum, auto

import numpy as np

from torch_slba.search.chains import anneal
from torch_slba.search.descent import Descent
from torch_slba.search.objective import Objective
from torch_slba.search.smoothing import smooth_descent
from torch_slba.search.space import Point, stack

# A restart's first temperature, as a share of the one at which a chain wanders anywhere.
_RESTART_HEAT = 0.3
_MOST_CHAINS = 4
# Minima that differ by less than this share of the spread look alike to wide probes.
_VISIBLE_DIFFERENCE = 0.01


class Way(Enum):
    #: Send matrices of the leader's point to the other component of O(n).
    MIRROR = auto()
    #: Anneal from the leader's point.
    HOP = auto()
    #: Anneal from random points.
    RESTART = auto()
    #: Descend on wide probes.
    SMOOTH = auto()


class Explorer:
    """Proposes starts, and learns from what the descents make of them."""

    def __init__(self, objective: Objective, rng: np.random.Generator) -> None:
        self._objective = objective
        self._space = objective.space
        self._rng = rng
        #: The loss of a fairly good random point.
        self._typical = math.inf
        self._hop_heat = _RESTART_HEAT
        self._spent = dict.fromkeys(Way, 0.0)
        self._way, self._started = Way.HOP, 0
        self._rugged = False
        self._smoothing_cost = 0
        self._untried_mirrors = self._list_mirrors()

    def spread(self, leader: Descent) -> float:
        """How far the leader is below a typical point; 0 until that is known."""
        return abs(self._typical - leader.best[0]) if math.isfinite(self._typical) else 0.0

    def propose(self, leader: Descent) -> tuple[float, Point]:
        """A start and its loss."""
        objective, space, rng = self._objective, self._space, self._rng
        home = leader.best[1]
        self._started = objective.count
        if self.spread(leader) == 0:
            # On a plateau, nothing says how far away the slopes are.
            reach = 1.0 if math.isinf(self._typical) else math.exp(rng.uniform(-1, 7))
            starts = [space.random(home, reach, rng) for _ in range(7)]
            losses = objective(stack(starts))
            if (finite := losses[np.isfinite(losses)]).size:
                self._typical = float(np.quantile(finite, 1 / 3))
            if losses.min() < leader.best[0] or self.spread(leader) == 0:
                self._way = Way.RESTART
                return float(losses.min()), starts[int(losses.argmin())]
        useful = {Way.MIRROR: bool(self._untried_mirrors), Way.SMOOTH: self._rugged}
        self._way = min((way for way in Way if useful.get(way, True)), key=self._spent.__getitem__)
        if self._way is Way.MIRROR:
            chosen = np.zeros(space.mirror_count, dtype=bool)
            chosen[self._untried_mirrors.pop()] = True
            point = space.reflect(home, chosen)
            return float(objective.at(point)[0]), point
        return self._smooth(home) if self._way is Way.SMOOTH else self._anneal(leader)

    def review(self, value: float, leader: Descent) -> None:
        """Take note that the last proposal led down to ``value``."""
        gap = value - leader.best[0]
        same = abs(gap) <= 1e-5 * self.spread(leader) + 3 * leader.noise
        if self._way is Way.HOP:
            # Too cold a hop falls back home, and too hot a one forgets it.
            factor = 1.5 if same else 1 / 1.5 if gap > 0 else 1.0
            self._hop_heat = min(max(self._hop_heat * factor, 1e-4), 10.0)
        visible = abs(gap) > _VISIBLE_DIFFERENCE * self.spread(leader)
        self._rugged |= visible and not same and not leader.sparse
        if gap < 0 and not same and self._way is not Way.MIRROR:
            self._untried_mirrors = self._list_mirrors()
        # The ways share the budget equally, but a win is charged less and a far miss more.
        price = 1 if same else 0.5 if gap < 0 else 3 if gap > self.spread(leader) / 2 else 1
        self._spent[self._way] += price * (self._objective.count - self._started)

    def _list_mirrors(self) -> list[slice]:
        """Which matrices to reflect, from the end of the list: all at once, then one by one."""
        count = self._space.mirror_count
        return [slice(i, i + 1) for i in range(count)] + ([slice(count)] if count > 1 else [])

    def _anneal(self, leader: Descent) -> tuple[float, Point]:
        objective, space, rng = self._objective, self._space, self._rng
        home = leader.best[1]
        count = min(max(objective.budget // (500 * space.size), 1), _MOST_CHAINS)
        if self._way is Way.HOP:
            heat = self._hop_heat
            starts = [home] * count
        else:
            heat, reach = _RESTART_HEAT, math.exp(rng.uniform(-1, 2))
            starts = [space.random(home, reach, rng) for _ in range(count)]
            if leader.sparse:
                # The descent does its own annealing, on gradients that come cheap.
                return float(objective.at(starts[0])[0]), starts[0]
        # By equipartition, the mean loss at this temperature is that of a typical point.
        hottest = 2 * self.spread(leader) / space.size
        steps = min(10 + 3 * space.size // 2, objective.remaining // (40 * count) + 2)
        return anneal(objective, starts, heat * hottest * math.exp(rng.normal() / 2), steps, rng)

    def _smooth(self, home: Point) -> tuple[float, Point]:
        objective, rng = self._objective, self._rng
        # More probes see through deeper wells, so each try has twice as many as the last.
        wanted = max(2 * self._smoothing_cost, 100 * (self._space.size + 5))
        self._smoothing_cost = cost = min(wanted, objective.budget // 4)
        start = self._space.reflect(home, rng.random(self._space.mirror_count) < 0.3)
        reach = math.exp(rng.uniform(0, 1))
        point = smooth_descent(objective, start, min(cost, objective.remaining // 2), reach, rng)
        return float(objective.at(point)[0]), point
