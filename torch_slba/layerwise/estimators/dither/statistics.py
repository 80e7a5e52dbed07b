"""What the loops show of the losses, and the radius and the time step τ that follow from it.

Radii and lengths are RMS changes of the layers' outputs, relative to the size of those outputs.
"""

import math
from typing import NamedTuple

import numpy as np

from torch_slba.arrays import Array
from torch_slba.layerwise.numerics.running import FAST, newest_weight

#: A layer in front of one that starts at zero has an effect after this many steps, or never.
STEPS_TO_WAKE = 3


class LoopRule(NamedTuple):
    """Rule 1 of "The step's length" in docs/layerwise.md, and the dither's radius."""

    #: Equal losses, as from a head that starts at zero, move by this share of the linear range.
    least_linear_share: float = 0.1
    no_spread: float = 1e-4
    #: The spread of one classifier's loss is below this many of its linear ranges. Beyond it, the
    #: inputs' mean gets up to this share of the move. Without: `mean_share`.
    terms_of_one_loss: float = 2.0
    largest_mean_share: float = 2.0
    #: A smooth site's radius is at most the first, and at most the second times the spread's range.
    usual_radius: float = 0.01
    radius_per_range: float = 0.03


RULE = LoopRule()


class LossStatistics(NamedTuple):
    """Running means over steps and examples, for a dither of unit radius."""

    #: Steps in which some loss responded.
    measurements: int = 0
    #: Of the last step: its radius, whether that was a wide one, and the share of its examples
    #: whose loss changed.
    radius: float = 0.0
    is_stepped: bool = False
    responding: float = 0.0
    #: The mean and the variance of the examples' losses.
    loss: float = 0.0
    variance: float = 0.0
    squared_slope: float = 0.0
    #: The size of the Hessian's trace.
    curvature: float = 0.0

    @property
    def slope(self) -> float:
        return math.sqrt(self.squared_slope)

    @property
    def linear_range(self) -> float:
        """The radius at which the curvature's effect on a loss overtakes the slope's."""
        return self.slope / self.curvature if self.slope and self.curvature else math.inf

    @property
    def spread_range(self) -> float:
        """The radius at which a dither changes a loss by the losses' spread."""
        if not self.slope:
            return math.inf
        spread, linear = math.sqrt(self.variance) / self.slope, min(self.linear_range, 1.0)
        # Losses that stay equal after a move, as `x - hold(x)` does, say nothing of the length.
        if self.measurements > 1 and spread < RULE.no_spread * linear:
            return linear
        return max(spread, RULE.least_linear_share * linear)

    @property
    def length(self) -> float:
        """Beyond its own size, a change of an output says nothing about the present weights."""
        # A loss that was smoothed over a radius has no finer feature.
        least = self.radius if self.is_stepped else 0.0
        return min(max(min(self.spread_range, self.linear_range), least), 1.0)

    @property
    def time_step(self) -> float:
        """The factor on an example's gradient that moves its outputs by ``length``."""
        return self.length / self.slope if self.slope else 0.0

    @property
    def mean_share(self) -> float:
        """The effect to give a shift of all outputs alike, relative to the whitened move's.

        Whitening makes that one direction among hundreds. But a loss that spreads far beyond its
        linear range is a sum of many terms, such as tokens, and what they share is learnt first.
        """
        terms = self.spread_range / self.linear_range if self.slope else 0
        return min(max(terms / RULE.terms_of_one_loss - 1, 0), RULE.largest_mean_share)

    def narrow_radius(self, rounding: float, lengthening: float = 1.0) -> float:
        """``rounding`` is the spacing of the outputs' dtype, which would drown a small dither."""
        # The linear range has no say: at a kink it shrinks with the radius, and both would vanish.
        smooth = RULE.radius_per_range * self.spread_range * max(lengthening, 1)
        return max(min(RULE.usual_radius, smooth), math.sqrt(rounding) / 2)

    def updated(
        self, centre: Array, probes: Array, slopes: Array, radius: float, is_sampling: bool
    ) -> "LossStatistics":
        """``probes`` is (probes, examples), and ``slopes`` is (modes, examples)."""
        changes = probes - centre
        seen = self._replace(radius=radius, responding=float(changes.any(0).mean()))
        if not changes.any():
            return seen
        share = newest_weight(self.measurements, FAST, is_sampling)

        def blend(old: float, new: float) -> float:
            return float(old + share * (new - old))

        # A single example, or a batch of equal losses, shows its spread from one step to the next.
        between = (centre.mean() - self.loss) ** 2 if self.measurements else 0
        is_uniform = centre.var() < RULE.least_linear_share**2 * between
        return seen._replace(
            measurements=self.measurements + 1,
            loss=blend(self.loss, centre.mean()),
            variance=blend(self.variance, between if is_uniform else centre.var()),
            squared_slope=blend(self.squared_slope, np.square(slopes).sum(0).mean()),
            curvature=blend(self.curvature, abs(2 * changes.mean() / radius**2)),
        )


def example_weights(slopes: Array) -> Array:
    """Factors that let no example dominate, and keep the mean square of the ``slopes``.

    Without: `example_weights`.
    """
    squares = np.square(slopes).sum(0)
    if not squares.any():
        return np.ones_like(squares)
    weights = 1 / np.sqrt(squares / squares.mean() + 1)
    return weights * math.sqrt(squares.mean() / (squares * weights**2).mean())
