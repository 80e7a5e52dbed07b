"""The few figures by which a run is judged. No move depends on them."""

import math
from typing import NamedTuple

import numpy as np

from torch_slba.arrays import Array
from torch_slba.layerwise.numerics.running import LARGEST_LENGTH_RATIO, SLOW, newest_weight

#: Steps whose losses are kept, at the run's start and at its end.
WINDOW = 50


class History(NamedTuple):
    #: The steps that were counted, and whether no earlier one may have moved the weights.
    steps: int = 0
    is_whole: bool = False
    #: The batches' mean losses, with the sign that makes lower better.
    first: tuple[float, ...] = ()
    recent: tuple[float, ...] = ()
    #: The standard error of the very first.
    first_error: float = 0.0
    #: The last step's rate, the highest so far, and whether that step raised it.
    lr: float = 0.0
    peak_lr: float = 0.0
    is_warming_up: bool = False
    #: A running geometric mean of the best length over the length taken, and its steps.
    length_ratio: float = math.nan
    ratios: int = 0
    #: The entries that decay, and the sum of their squares when they began to.
    decaying: tuple[int, float] = (0, 0.0)
    #: The kinds of warning that were given.
    warned: tuple[str, ...] = ()
    #: For how many steps the guide's rate has been zero.
    still_steps: int = 0

    def with_losses(self, losses: Array, lr: float) -> "History":
        loss = float(losses.mean())
        with np.errstate(over="ignore"):
            error = self.first_error if self.steps else float(losses.std()) / math.sqrt(len(losses))
        return self._replace(
            steps=self.steps + 1,
            first=(*self.first, loss)[:WINDOW],
            recent=(*self.recent, loss)[-WINDOW:],
            first_error=error,
            lr=lr,
            peak_lr=max(self.peak_lr, lr),
            is_warming_up=lr > self.peak_lr,
        )

    def without_losses(self) -> "History":
        return History(length_ratio=self.length_ratio, ratios=self.ratios, warned=self.warned)

    def with_ratio(self, ratio: float) -> "History":
        if math.isnan(ratio):
            return self._replace(length_ratio=math.nan, ratios=0)
        ratio = min(max(ratio, 1 / LARGEST_LENGTH_RATIO), LARGEST_LENGTH_RATIO)
        if self.ratios:
            ratio = self.length_ratio * (ratio / self.length_ratio) ** newest_weight(
                self.ratios, SLOW
            )
        return self._replace(length_ratio=ratio, ratios=self.ratios + 1)
