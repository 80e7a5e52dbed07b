"""Choosing among the methods of the polish, from what each finds."""

from collections.abc import Generator, Iterator

import numpy as np

from torch_slba.search.descent import Descent
from torch_slba.search.objective import Objective
from torch_slba.search.polish.averaging import Averaging
from torch_slba.search.polish.dilation import Dilation
from torch_slba.search.polish.groping import grope
from torch_slba.search.polish.noise import guess_metric, measure_noise
from torch_slba.search.polish.quasi_newton import quasi_newton
from torch_slba.search.polish.walker import Outcome, Walker
from torch_slba.search.space import Point

# Reversals after which averaging has found the basin's floor to within the noise.
_SETTLED = 4
# Bounds on the first step across kinks, in magnitudes.
_FIRST_DILATION_STEP = (1e-3, 0.4)


class Polish(Descent):
    """Descends to the nearest minimum, as precisely as the loss allows."""

    def __init__(
        self,
        objective: Objective,
        point: Point,
        value: float,
        rng: np.random.Generator,
        sparse: bool = False,
    ) -> None:
        super().__init__(value)
        self.kinked = self.sparse = sparse
        self._walker = Walker(objective, point, value, rng)

    @property
    def best(self) -> tuple[float, Point]:
        return self._walker.best

    @property
    def noise(self) -> float:
        return self._walker.noise

    @property
    def height(self) -> float:
        return self._walker.value - self._walker.best[0]

    def _iterate(self) -> Iterator[None]:
        walker = self._walker
        if walker.dimension == 0:
            return
        measure_noise(walker)
        guess_metric(walker)
        outcome = yield from self._descend()
        while outcome is not Outcome.WALL and self._noise_matters():
            outcome = yield from self._average()
        if outcome is Outcome.WALL:
            self.window = 4
            walker.return_to_best()
            yield from grope(walker)

    def _descend(self) -> Generator[None, None, Outcome]:
        """Use forward differences for as long as they are accurate enough."""
        walker = self._walker
        dilations, fresh_starts, annealed = 0, 0, False
        while not self._noise_is_large():
            started, noise = walker.value, walker.noise
            if self.kinked:
                outcome = yield from self._dilate(may_anneal=not annealed)
                dilations, annealed = dilations + 1, annealed or self.sparse
            else:
                self.window = 4
                outcome = yield from quasi_newton(walker)
            if outcome is Outcome.WALL:
                return outcome
            measure_noise(walker)
            progressed = started - walker.value > 1e3 * walker.dimension * walker.noise
            if outcome is Outcome.SMOOTH:
                self.kinked = self.sparse = False
                guess_metric(walker)
            elif outcome is Outcome.FLOOR:
                # Rounding and relative noise fall with the loss, which opens the way again.
                if self.kinked or walker.noise > noise / 100 or walker.noise <= 1e-100:
                    break
            elif outcome is Outcome.SPARSE and dilations <= 2:
                self.kinked = self.sparse = True
            elif outcome is Outcome.STUCK and progressed and fresh_starts < 2:
                fresh_starts += 1
                guess_metric(walker)
            elif dilations > 2 or (dilations and not progressed):
                break
            else:
                self.kinked = True
        return Outcome.FLOOR

    def _dilate(self, may_anneal: bool) -> Generator[None, None, Outcome]:
        """Annealing takes many steps, so it is for losses whose gradients come cheap."""
        walker, anneal = self._walker, may_anneal and self.sparse
        self.window = 10 + walker.dimension
        shortest, longest = (share * walker.magnitude for share in _FIRST_DILATION_STEP)
        length = longest if anneal else min(max(10 * walker.stride, shortest), longest)
        dilation = Dilation(walker, length)
        outcome = dilation.anneal(0.9 * walker.objective.remaining) if anneal else None
        outcome = outcome or (yield from dilation.converge(may_anneal and not anneal))
        walker.return_to_best()
        return outcome

    def _average(self) -> Generator[None, None, Outcome]:
        averaging = Averaging(self._walker)
        self.window = 8
        sweeps = averaging.run()
        while averaging.reversals < _SETTLED or self._noise_matters():
            try:
                next(sweeps)
            except StopIteration:
                return Outcome.WALL
            self.settled = averaging.reversals >= _SETTLED
            yield
        return Outcome.FLOOR

    def _noise_is_large(self) -> bool:
        """Whether forward differences would drown from the start."""
        walker = self._walker
        blur = walker.noise * np.trace(walker.metric)
        return walker.objective.random and blur > 1e-3 * walker.magnitude**2

    def _noise_matters(self) -> bool:
        walker = self._walker
        return walker.noise > 1e-13 * max(abs(walker.value), self.drop)
