"""Three losses of each example along a move, which both lengths are learnt from."""

import math
from typing import NamedTuple

import numpy as np

from torch_slba.arrays import Array


class Parabolas(NamedTuple):
    """Each example's loss changes by −slope × t + curvature × t² / 2 over t times the move."""

    slopes: Array
    curvatures: Array

    @classmethod
    def through(cls, behind: Array, ahead: Array) -> "Parabolas":
        """From the changes of the losses at t = −1 and at t = 1."""
        return cls((behind - ahead) / 2, behind + ahead)

    def from_behind(self) -> "Parabolas":
        """The same curves for the move from t = −1 to t = 1."""
        return Parabolas(2 * (self.slopes + self.curvatures), 4 * self.curvatures)

    @property
    def slope_error(self) -> float:
        """The standard error of the slopes' sum, from their spread."""
        count = len(self.slopes)
        return math.sqrt(count * self.slopes.var(ddof=1)) if count > 1 else 0.0


def standard_errors(values: Array) -> float:
    """Of their mean from zero. One value, however large, counts as one at most."""
    size = math.sqrt(np.square(values).sum())
    return float(values.sum() / size) if 0 < size < math.inf else 0.0
