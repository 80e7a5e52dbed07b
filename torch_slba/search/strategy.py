"""How the budget is spent: descend from the start, then challenge the result again and again."""

import itertools
import math

import numpy as np

from torch_slba.search.constants import (
    BUDGET_PARTS,
    CLEAR,
    DECADE,
    NEGLIGIBLE,
    PATIENCE,
    SIGNIFICANT,
)
from torch_slba.search.descent.descent import Descent
from torch_slba.search.objective import EPSILON, Asking, Objective, loss_at, repeat
from torch_slba.search.space import LARGEST_MAGNITUDE, Point
from torch_slba.search.starts import Starts
from torch_slba.search.units import choose_units, scan_axes

# The most values of a random loss that are averaged at one point: the error is then a sixth.
_MOST_REPEATS = 32
# The share of the budget that is kept to finish the leader. A random loss gains from every
# evaluation, and an exact one needs only its last digits. A stepped one is paused early.
_RESERVE_IF_RANDOM, _RESERVE_IF_STEPPED, _RESERVE_IF_EXACT = 0.6, 0.3, 0.08
# The share of the budget in which a leader is not paused: digits are cheap early in a long search.
_UNHURRIED = 0.2
# A challenger that is still behind is dropped once its gains are down to the fifth digit.
_ROUGHLY = 1e-5
# A descent far from the start is paused at the third digit, since an asymptote never ends.
_ALONG_ASYMPTOTE = 1e-3
# Noise is worth the larger reserve if it hides one of the loss's first six digits.
_WORTH_AVERAGING = 1e6
# What a sweep of averaging costs beside its probes: a line search and some repeats.
_SWEEP_EXTRAS = 10
# The first evaluations lie so close together that equal losses mean nothing.
_FIRST_PROBES = 40
# The search for a finite loss ends its widening here, in magnitudes, before squares overflow.
_FARTHEST = 1e6


class Strategy:
    """The best descent so far leads, and descents from other starts challenge it."""

    def __init__(self, objective: Objective, rng: np.random.Generator) -> None:
        self._objective = objective
        self._space = objective.space
        self._rng = rng
        self._starts = Starts(objective, rng)
        self._confirmed: tuple[float, Point] | None = None
        self.leader: Descent | None = None

    @property
    def answer(self) -> tuple[float, Point]:
        """The loss and the point to report now."""
        objective = self._objective
        if not objective.random or objective.reached_target or self.leader is None:
            return objective.best
        return self._confirmed or (self.leader.value, self.leader.point)

    def verdict(self) -> tuple[bool, str]:
        """Whether a search that has ended was a success, and why it ended."""
        objective, leader = self._objective, self.leader
        lowest, point = objective.best
        if objective.reached_target:
            return True, "Reached the target."
        if math.isinf(lowest):
            return False, "fn was NaN or infinite at every point tried. Start where it is finite."
        if objective.count > _FIRST_PROBES and objective.highest == lowest:
            return False, "fn gave one value at every point tried. It must depend on its argument."
        missed = objective.target > -math.inf
        spent = "Spent the budget of evaluations" + " without reaching the target" * missed
        if self._space.magnitude(point) >= LARGEST_MAGNITUDE:
            return False, f"{spent}. The point diverged: the loss seems to have no minimum."
        if leader is None or self._overtaken(leader) or not (leader.finished or leader.converged):
            return False, f"{spent}, with the loss still falling. Raise max_evaluations."
        if not leader.converged:
            return False, f"{spent}. The descent stalled at a point that may not be a minimum."
        return not missed, f"{spent}. The descent converged, and no other found a lower minimum."

    def run(self) -> Asking[None]:
        """Ask for losses without end."""
        objective = self._objective
        point, value = yield from self._first_point()
        yield from choose_units(objective, point, value, self._rng)
        leader = yield from self._first_descent(point, value)
        while True:
            yield from leader.poll()
            if objective.remaining <= self._reserve(leader):
                yield from self._finish(leader)
            self.leader = leader = yield from self._challenge(leader)

    def _overtaken(self, leader: Descent) -> bool:
        """Whether the budget has ended a challenger that was clearly ahead."""
        lowest = self._objective.best[0]
        # The steps of a rounded loss count as noise, but a lower step is a lower loss.
        margin = min(CLEAR * leader.noise, max(abs(lowest), leader.drop) / CLEAR)
        margin += EPSILON * leader.drop + math.sqrt(NEGLIGIBLE) * min(abs(lowest), leader.drop)
        margin *= not leader.stepped
        return not self._objective.random and leader.value - lowest > margin

    def _first_descent(self, point: Point, value: float) -> Asking[Descent]:
        """Descend until no axis offers more, lest a slope that wrong units hide be missed."""
        objective = self._objective
        while True:
            self.leader = leader = Descent(objective, point, value, self._rng)
            yield from self._pursue(leader, rival=None)
            if objective.random or leader.stepped:
                return leader
            point, value = yield from scan_axes(objective, leader.point, leader.value, leader.noise)
            if leader.value - value <= _ROUGHLY * min(abs(value), leader.drop):
                return leader

    def _first_point(self) -> Asking[tuple[Point, float]]:
        """The start, or failing that the first point with a finite loss on a widening search."""
        space, rng = self._space, self._rng
        point = self._objective.best[1]
        for attempt in itertools.count():
            if math.isfinite(value := (yield from loss_at(point))):
                break
            if attempt < PATIENCE:  # The start may be a lone singular point.
                point = space.kick(space.start, DECADE**attempt / CLEAR, rng)
            else:
                farthest = min(attempt / DECADE, math.log(_FARTHEST))
                point = space.random(math.exp(rng.uniform(-2, farthest)), rng)
        return point, value

    def _challenge(self, leader: Descent) -> Asking[Descent]:
        """Descend from another start, and return the better of the two."""
        point, value, growth = yield from self._starts.propose(leader)
        if math.isinf(value):
            self._starts.review(value, point, leader)
            return leader
        challenger = Descent(self._objective, point, value, self._rng, leader, growth)
        yield from self._pursue(challenger, leader)
        self._starts.review(challenger.value, challenger.point, leader)
        return challenger if (yield from self._beats(challenger, leader)) else leader

    def _pursue(self, descent: Descent, rival: Descent | None) -> Asking[None]:
        while not descent.finished:
            yield from descent.advance()
            if self._should_pause(descent, rival):
                break

    def _should_pause(self, descent: Descent, rival: Descent | None) -> bool:
        """Whether the descent has all but converged, or cannot catch its rival."""
        objective = self._objective
        if objective.random and objective.remaining <= self._closing_cost():
            return True
        if descent.is_settled(_ALONG_ASYMPTOTE) and descent.far_out:
            return True
        if descent.is_on_floor:
            return True
        if rival is None or descent.value < rival.value:
            hurried = objective.random or objective.count > _UNHURRIED * objective.budget
            return descent.is_settled() and (hurried or descent.stalled)
        hope = DECADE * abs(descent.prospect) + 2 * descent.noise
        out_of_time = not rival.finished and objective.remaining <= self._reserve(rival)
        return descent.value - rival.value > hope or out_of_time or descent.is_settled(_ROUGHLY)

    def _beats(self, challenger: Descent, leader: Descent) -> Asking[bool]:
        """A close contest on a random loss is decided by fresh values."""
        gap = challenger.value - leader.value
        noise = max(challenger.noise, leader.noise)
        if not self._objective.random or abs(gap) > SIGNIFICANT * noise:
            return gap < 0
        repeats = min(_MOST_REPEATS, self._objective.remaining // (2 * BUDGET_PARTS))
        if repeats < 2:
            return False
        new = yield from repeat(challenger.point, repeats)
        gaps = (new - (yield from repeat(leader.point, repeats))) / leader.noise
        gaps = gaps[np.isfinite(gaps)]
        return len(gaps) > 1 and bool(gaps.mean() + gaps.std() / math.sqrt(len(gaps)) < 0)

    def _reserve(self, leader: Descent) -> float:
        """The evaluations that are kept for the leader."""
        objective = self._objective
        if not objective.random:
            return (_RESERVE_IF_STEPPED if leader.stepped else _RESERVE_IF_EXACT) * objective.budget
        noisy = _WORTH_AVERAGING * leader.noise > max(leader.drop, self._starts.spread(leader))
        share = _RESERVE_IF_RANDOM if noisy else _RESERVE_IF_EXACT
        return max(share * objective.budget, self._closing_cost())

    def _closing_cost(self) -> int:
        """Room for one more iteration, and then for measuring a random loss at the answer."""
        sweep, budget = 2 * self._space.size + _SWEEP_EXTRAS, self._objective.budget
        return min(sweep, budget // BUDGET_PARTS) + min(_MOST_REPEATS, budget // _MOST_REPEATS + 1)

    def _finish(self, leader: Descent) -> Asking[None]:
        objective = self._objective
        while not (objective.random and objective.remaining <= self._closing_cost()):
            if leader.finished:
                return (yield from leader.poll())
            yield from leader.advance()
        # The lowest value seen is mostly luck, so what is left goes to an unbiased mean.
        losses = yield from repeat(leader.point, objective.remaining)
        if np.isfinite(losses).any():
            self._confirmed = (float(losses[np.isfinite(losses)].mean()), leader.point)
