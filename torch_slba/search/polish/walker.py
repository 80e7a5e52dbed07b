"""The state that the methods of the polish share."""

import math
from enum import Enum, auto

import numpy as np

from torch_slba.search.objective import Objective
from torch_slba.search.polish.frame import Frame
from torch_slba.search.space import Point


class Outcome(Enum):
    """Why a method has handed the walker back."""

    #: What is left to gain is lost in noise or rounding.
    FLOOR = auto()
    KINKED = auto()
    #: Kinked, and each piece depends on a few blocks.
    SPARSE = auto()
    SMOOTH = auto()
    #: The way down leads into a region without a finite loss.
    WALL = auto()
    STUCK = auto()


class Walker:
    """A point, and what has been learnt about the loss around it."""

    def __init__(
        self, objective: Objective, point: Point, value: float, rng: np.random.Generator
    ) -> None:
        self.objective = objective
        self.rng = rng
        self.frame = Frame(objective.space, point)
        self.dimension = self.frame.dimension
        self.value = value
        #: The walker may go uphill; this is what it has to show.
        self.best: tuple[float, Point] = (value, point)
        #: The standard deviation of noise and rounding in the loss.
        self.noise = 0.0
        #: The length of the last step.
        self.stride = 0.0
        #: The estimate of the Hessian's inverse.
        self.metric = np.eye(self.dimension)

    @property
    def magnitude(self) -> float:
        return self.objective.space.magnitude(self.frame.point)

    def losses(self, steps: np.ndarray) -> np.ndarray:
        return self.objective(self.frame.points(steps))

    def loss(self, step: np.ndarray) -> float:
        return float(self.losses(step[None])[0])

    def advance(self, step: np.ndarray, value: float) -> None:
        self.frame.advance(step)
        self.stride = math.sqrt(step @ step)
        self.value = value
        if value < self.best[0] or self.objective.random:
            self.best = (value, self.frame.point)

    def return_to_best(self) -> None:
        if self.frame.point is not self.best[1]:
            self.value, self.frame.point = self.best
            self.frame = Frame(self.objective.space, self.frame.point)

    def random_direction(self) -> np.ndarray:
        direction = self.rng.normal(size=self.dimension)
        return direction / math.sqrt(direction @ direction)


def square_root(metric: np.ndarray) -> np.ndarray:
    """Rows that are orthonormal for the Hessian whose inverse is ``metric``."""
    try:
        return np.linalg.cholesky(metric).T
    except np.linalg.LinAlgError:
        values, vectors = np.linalg.eigh(metric)
        return (vectors * np.sqrt(np.maximum(values, 1e-16 * values[-1]))).T


def secant_update(
    metric: np.ndarray, step: np.ndarray, change: np.ndarray, weight: float = 1.0
) -> np.ndarray:
    """The BFGS update for a ``change`` of gradient. ``weight=0`` only forgets that direction."""
    image, product = metric @ change, step @ change
    half = np.outer(step / product, (weight + change @ image / product) / 2 * step - image)
    return metric + half + half.T
