"""A descent that chooses its method, and can be paused, compared with a rival, and resumed."""

import math

import numpy as np

from torch_slba.search.constants import (
    CLEAR,
    DECADE,
    LARGEST_DENSE,
    LONG_STEP,
    NEGLIGIBLE,
    PATIENCE,
    SMALL_BUDGET,
    TINY,
)
from torch_slba.search.descent.averaging import Averaging
from torch_slba.search.descent.bfgs import bfgs
from torch_slba.search.descent.evolution import evolve
from torch_slba.search.descent.neighbours import poll_neighbours
from torch_slba.search.descent.noise import guess_curvature, measure_noise
from torch_slba.search.descent.shor import Shor
from torch_slba.search.descent.state import Outcome, State
from torch_slba.search.descent.subspace import subspace_descent
from torch_slba.search.objective import Asking, Objective, loss_at
from torch_slba.search.space import Point


class Descent:
    """Descends from a point with a finite loss. Its own figures are in the user's units.

    Args:
        like: An earlier descent. The loss is taken to be of the kind that it found.
        growth: If not 0, begin with a wide CMA-ES of this many times the usual population.
    """

    def __init__(
        self,
        objective: Objective,
        point: Point,
        value: float,
        rng: np.random.Generator,
        like: "Descent | None" = None,
        growth: int = 0,
    ) -> None:
        self._state = State(objective, point, value, rng)
        self._state.sparse = self.kinked = like is not None and like.sparse
        #: Whether the loss is exact, but rounded too coarsely to have slopes.
        self.stepped: bool = like is not None and like.stepped and like.drop > 0
        self.finished = False
        self._outcome: Outcome | None = None
        #: The loss at which no neighbouring plateau was lower.
        self._polled = math.inf
        self._averaging: Averaging | None = None
        self._trail, self._heights = [value], [0.0]
        self._steps = self._descend(growth)

    @property
    def value(self) -> float:
        return self._state.best[0] * self._state.unit

    @property
    def point(self) -> Point:
        return self._state.best[1]

    @property
    def noise(self) -> float:
        return self._state.noise * self._state.unit

    @property
    def sparse(self) -> bool:
        return self._state.sparse

    @property
    def drop(self) -> float:
        """The gain since the start."""
        return self._trail[0] - self.value

    @property
    def prospect(self) -> float:
        """About what is left to gain: the last window's gain, or its height above the best."""
        window = self._state.window
        if len(self._trail) <= window:
            return math.inf
        gain = self._trail[-1 - window] - self._trail[-1]
        return max(gain, sum(self._heights[-window:]) / window)

    def is_settled(self, share: float = NEGLIGIBLE) -> bool:
        """Whether all that is left to gain is this share of the loss, or is below the noise."""
        if self._averaging is not None:
            return self._averaging.settled
        # Each further digit costs far more on a kinked loss.
        share = max(share, NEGLIGIBLE * CLEAR) if self.kinked else share
        return self.prospect < share * max(min(abs(self.value), self.drop), NEGLIGIBLE * self.drop)

    @property
    def converged(self) -> bool:
        return self._has_stopped and not self._has_unpolled_neighbours

    @property
    def _has_stopped(self) -> bool:
        return self._outcome is Outcome.CONVERGED or (self.is_settled() and not self.finished)

    @property
    def _has_unpolled_neighbours(self) -> bool:
        return self.stepped and self.value < self._polled

    def poll(self) -> Asking[None]:
        """On a stepped loss, go on until one step along any axis gives nothing lower."""
        if self._has_unpolled_neighbours:
            yield from poll_neighbours(self._state)
            self._polled = self.value

    @property
    def is_on_floor(self) -> bool:
        """Whether a stepped loss keeps giving its lowest value again, and no lower one."""
        return self.stepped and self._state.repeats > self._state.dimension

    @property
    def far_out(self) -> bool:
        """Whether the point has outgrown the start, as it does along an asymptote."""
        space = self._state.objective.space
        return self._state.magnitude > DECADE * space.magnitude(space.start)

    @property
    def stalled(self) -> bool:
        return self._outcome is Outcome.STALLED

    def advance(self) -> Asking[None]:
        """Make one iteration."""
        losses = None
        try:
            while (batch := self._steps.send(losses)) is not None:
                losses = yield batch
        except StopIteration:
            self.finished = True
        state = self._state
        size = state.best[0] ** 2
        if size > 1 / TINY or (0 < size < TINY and self._averaging is None):
            # The loss has outgrown its unit, as on the way in from a Gaussian's tail.
            value = yield from loss_at(self.point)
            if math.isfinite(value):
                self._state = State(state.objective, self.point, value, state.rng)
                self._steps, self.finished = self._descend(0), False
                self._averaging = None
                self._outcome = None if size > 1 else self._outcome
        self._trail.append(self.value)
        self._heights.append(state.height * state.unit)

    def _descend(self, growth: int) -> Asking[None]:
        """Follow gradients while they can be measured, and then do without."""
        state, objective = self._state, self._state.objective
        if state.dimension == 0:
            self._outcome = Outcome.CONVERGED
            return
        if growth:
            self._outcome = yield from evolve(state, LONG_STEP * state.magnitude, growth)
            state.return_to_best()
        if self.stepped:
            self._outcome = yield from evolve(state, state.magnitude / DECADE)
            return
        if objective.budget >= SMALL_BUDGET:
            yield from measure_noise(state)
        elif objective.budget > 2 * (state.dimension + 2):
            difference = yield from objective.check_random(self.point, self.value, repeats=1)
            state.noise = max(state.noise, difference / state.unit)
        if objective.budget >= SMALL_BUDGET or objective.random:
            yield from guess_curvature(state)
        dense = state.dimension <= min(LARGEST_DENSE, objective.budget - 2)
        self._outcome = yield from (self._follow_gradients() if dense else subspace_descent(state))
        sweeps = objective.budget / (2 * state.dimension) if dense else 0
        if objective.random and sweeps >= PATIENCE and self._outcome is not Outcome.BLOCKED:
            self._outcome, self._averaging = None, Averaging(state)
            self._outcome = yield from self._averaging.run()
            self._averaging = None
        if self._outcome is not Outcome.CONVERGED or self._is_coarse():
            yield from self._do_without_slopes()

    def _do_without_slopes(self) -> Asking[None]:
        state = self._state
        self.stepped = not state.objective.random and self._slopes_drown()
        state.return_to_best()
        # Within this distance of a minimum, noise hides the loss's rise.
        blur = math.sqrt(state.noise * state.inverse_curvature)
        distance = min(max(DECADE * blur, state.magnitude / CLEAR), LONG_STEP * state.magnitude)
        outcome = yield from evolve(state, distance)
        if self._outcome is not Outcome.CONVERGED:
            self._outcome = outcome

    def _follow_gradients(self) -> Asking[Outcome]:
        """Alternate between BFGS and Shor's method, as the loss is smooth or kinked."""
        state, failures, annealed = self._state, 0, False
        outcome = Outcome.STALLED
        # Where the budget has no room for many sweeps of averaging, blurred slopes come first.
        tight = state.objective.budget < SMALL_BUDGET + DECADE * state.dimension
        hasty = state.objective.random and tight
        while failures < 2 and (hasty or not self._slopes_drown()):
            value, noise = state.value, state.noise
            if self.kinked:
                outcome = yield from Shor(state).run(anneal=state.sparse and not annealed)
                annealed = state.sparse
            else:
                outcome = yield from bfgs(state)
            self._outcome = outcome
            if outcome is Outcome.BLOCKED or hasty:
                break
            yield None
            yield from measure_noise(state)
            # Rounding falls with the loss, which may open the way again.
            if outcome is Outcome.CONVERGED and (self.kinked or CLEAR * state.noise > noise):
                break
            progressed = value - state.value > CLEAR * state.dimension * state.noise
            failures += not progressed
            stuck = outcome is Outcome.STALLED and not progressed
            self.kinked = outcome is Outcome.KINKED or stuck
            state.sparse &= self.kinked
            if outcome is not Outcome.CONVERGED:
                state.inverse_hessian = None
                yield from guess_curvature(state)
        return outcome

    def _slopes_drown(self) -> bool:
        """Whether the probes of a forward difference would have to be long steps."""
        state = self._state
        return CLEAR * state.dimension * state.noise * state.inverse_curvature > state.magnitude**2

    def _is_coarse(self) -> bool:
        """Whether the loss is rounded so much that differences have stopped short."""
        return self.noise > NEGLIGIBLE * max(abs(self.value), self.drop)
