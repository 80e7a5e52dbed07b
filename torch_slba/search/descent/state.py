"""The state that the methods of a descent share."""

import math
from enum import Enum, auto

import numpy as np

from torch_slba.search.constants import PATIENCE, SIGNIFICANT, TINY, ULPS
from torch_slba.search.descent.frame import Frame
from torch_slba.search.objective import EPSILON, Asking, Objective
from torch_slba.search.space import Point


class Outcome(Enum):
    """Why a method has stopped."""

    #: What is left to gain is lost in noise or rounding.
    CONVERGED = auto()
    KINKED = auto()
    SMOOTH = auto()
    #: The way down leads into a region without a finite loss.
    BLOCKED = auto()
    STALLED = auto()


class State:
    """A point, and what has been learnt about the loss around it.

    Losses here are in ``unit``, a power of two near the first, which keeps their squares in range.
    """

    def __init__(
        self, objective: Objective, point: Point, value: float, rng: np.random.Generator
    ) -> None:
        self.objective = objective
        self.rng = rng
        self.frame = Frame(objective.space, point)
        self.dimension = self.frame.dimension
        self.magnitude = objective.space.magnitude(point)
        self.unit = math.ldexp(1.0, math.frexp(value)[1] - 1)
        self.value = value / self.unit
        #: A method may go uphill; this is what it has to show.
        self.best: tuple[float, Point] = (self.value, point)
        #: How far above ``best`` the present losses are, and so about what is left to gain.
        self.height = 0.0
        #: The generations of CMA-ES that have equalled ``best`` since it last fell.
        self.repeats = 0
        #: The number of iterations over which the present method's progress can be judged.
        self.window = PATIENCE
        #: The standard deviation of noise and rounding in the loss.
        self.noise = max(max(objective.space.rounding, EPSILON) * abs(self.value), TINY)
        #: The shortest step that was seen to change the loss, when the noise was measured.
        self.plateau = 0.0
        self.last_step_length = 0.0
        #: A guess at the inverse of the curvature, the same in all directions.
        self.inverse_curvature = self.magnitude**2
        #: What BFGS has learnt, if it is still of use.
        self.inverse_hessian: np.ndarray | None = None
        #: Whether each piece of the loss has seemed to depend on a few blocks.
        self.sparse = False

    @property
    def resolution(self) -> float:
        """The shortest step that rounding leaves recognisable."""
        return ULPS * self.objective.space.rounding * self.magnitude

    def scaled(self, losses: np.ndarray) -> np.ndarray:
        limit = self.unit / TINY
        return np.where(losses < math.inf, losses.clip(-limit, limit) / self.unit, math.inf)

    def losses(self, steps: np.ndarray) -> Asking[np.ndarray]:
        return self.scaled((yield self.frame.points(steps)))

    def loss(self, step: np.ndarray) -> Asking[float]:
        return float((yield from self.losses(step[None]))[0])

    def changes(self, probes: np.ndarray) -> Asking[np.ndarray]:
        """The change of loss along each probe, measured backwards where forwards is not finite."""
        changes = (yield from self.losses(probes)) - self.value
        if (blocked := np.isinf(changes)).any():
            changes[blocked] = self.value - (yield from self.losses(-probes[blocked]))
        return np.where(np.isinf(changes), 0.0, changes)

    def advance(self, step: np.ndarray, value: float) -> None:
        self.frame.advance(step)
        self.last_step_length = math.sqrt(step @ step)
        self.value = value
        if not self.objective.random:
            self.magnitude = self.objective.space.magnitude(self.frame.point)
        # The lowest of some random losses is partly luck, so the later point wins a close call.
        if value < self.best[0] + SIGNIFICANT * self.noise * self.objective.random:
            self.best = (value, self.frame.point)
        self.height = value - self.best[0]

    def return_to_best(self) -> None:
        if self.frame.point is not self.best[1]:
            self.value, point = self.best
            self.frame = Frame(self.objective.space, point)
        self.height = 0.0

    def random_direction(self) -> np.ndarray:
        direction = self.rng.normal(size=self.dimension)
        return direction / math.sqrt(direction @ direction)


def square_root(inverse_hessian: np.ndarray) -> np.ndarray:
    """Rows that are orthonormal for the Hessian."""
    try:
        return np.linalg.cholesky(inverse_hessian).T
    except np.linalg.LinAlgError:
        values, vectors = np.linalg.eigh(inverse_hessian)
        return (vectors * np.sqrt(np.maximum(values, EPSILON * values[-1]))).T


def secant_update(
    inverse_hessian: np.ndarray, step: np.ndarray, change: np.ndarray, weight: float = 1.0
) -> np.ndarray:
    """The BFGS update for a ``change`` of gradient. ``weight=0`` only forgets that direction."""
    image, product = inverse_hessian @ change, step @ change
    half = np.outer(step / product, (weight + change @ image / product) / 2 * step - image)
    return inverse_hessian + half + half.T
