"""The guided step's rate, from trials of its move: parts 4 and 5 of docs/guided.md.

A rate is a factor on the move. The best one is the slope over the curvature, but a few held-out
examples may show even the wrong sign. So the size of that ratio and its sign are averaged apart.
"""

import math
from typing import NamedTuple

from torch_slba.layerwise.length.parabolas import Parabolas
from torch_slba.layerwise.numerics.running import LARGEST_LENGTH_RATIO, is_due, newest_weight

#: The least and the most that the sign counts for.
Bounds = tuple[float, float]


class RateRule(NamedTuple):
    """Shifts are those of the top of the stream, relative to its mean size."""

    #: Trials are made in so many first steps, and then once in a period. Without: `first_trials`.
    first_trials: int = 6
    periods: tuple[int, int] = (8, 16)
    #: The steps rise to their length over so many trials. Without: `ramp`.
    ramp_trials: int = 4
    #: One trial may ask for this factor on the size at most, and gets at least this power of it.
    largest_factor: float = 4
    least_weight: float = 0.3
    #: The sign starts as if so many trials had confirmed it. Without: `first_trust`.
    trusted_trials: int = 3
    #: A trial that goes this many times too far says nothing of the sign. Without: `far_trials`.
    farthest_trial: float = 2
    #: A trial shifts at least so far, and so many times the rounding. Without: `least_trial`.
    least_trial: float = 0.003
    roundings: int = 4
    #: A step may double its rate up to this shift. Without: `doubling`.
    small_shift: float = 0.1
    #: Without: `largest_shift`.
    largest_shift: float = 0.5
    #: Writers that the trials would take this much farther need the head's help.
    largest_excess: float = 8
    #: Errors above this many times their running RMS move no further. Without: `spike_damping`.
    largest_error: float = 2


RULE = RateRule()


class Trial(NamedTuple):
    rate: float
    along_move: Parabolas
    #: Of the top of the stream, relative to its mean size.
    shift: float


class Rate(NamedTuple):
    trials: int = 0
    #: A running geometric mean of the best rates, if each slope were downhill and all signal.
    size: float = 0.0
    #: A running mean that is 1 if the slopes are clearly downhill, and 0 if they are noise.
    sign: float = 1.0
    #: The running mean for a rate of 1.
    shift: float = 0.0
    #: The last trial's best rate over the rate before it, within the bounds on that factor.
    ratio: float = math.nan
    #: That of a trained head, which ``size`` holds for. It is 0 without one.
    gain: float = 0.0
    #: The factor by which the trials would have ``size`` pass the largest shift.
    excess: float = 1.0

    def trust(self, bounds: Bounds) -> float:
        return min(max(self.sign, bounds[0]), bounds[1])

    @property
    def is_held_back(self) -> bool:
        """As it soon is if a norm follows each writer. Without: `held_back`."""
        return self.excess > RULE.largest_excess

    def is_due(self, steps: int) -> bool:
        return self.trials < RULE.first_trials or is_due(steps, RULE.periods)

    def to_try(self, bounds: Bounds, rounding: float) -> float:
        least = max(RULE.least_trial, RULE.roundings * rounding)
        return max(self.size * self.trust(bounds), least / self.shift)

    def at_gain(self, gain: float) -> "Rate":
        """The move's effect on a head's outputs is the rate times the head's gain.

        A new head's gain grows faster than trials can follow, and each overshoot adds to it.
        Without: `head_gain`.
        """
        if not (self.trials and self.gain and gain):
            return self._replace(gain=gain)
        return self._replace(gain=gain)._sized(self.size * self.gain / gain)

    def _sized(self, wanted: float) -> "Rate":
        return self._replace(size=min(wanted, RULE.largest_shift / self.shift))

    def updated(self, trial: Trial, bounds: Bounds) -> "Rate":
        slope, curvature = (float(each.sum()) for each in trial.along_move)
        # Noise must not pass for a flat slope. Without: `slope_error`.
        steepness = math.hypot(slope, trial.along_move.slope_error)
        best = trial.rate * steepness / curvature if curvature > 0 else math.inf
        weight = max((self.trials + 1) ** -0.5, RULE.least_weight)
        shift = self.shift + weight * (trial.shift / trial.rate - self.shift)
        if self.trials:
            size = self.size * _bounded(best / self.size) ** weight
            excess = max(self.excess * _bounded(best * shift / RULE.largest_shift) ** weight, 1)
        else:
            size, excess = min(best, RULE.largest_shift / shift), 1.0
        size = max(size, RULE.least_trial / LARGEST_LENGTH_RATIO / shift)
        # Where both ends are far uphill, the higher one need not lie on the side of the slope.
        weight = newest_weight(self.trials + RULE.trusted_trials)
        weight *= trial.rate < RULE.farthest_trial * best
        sign = self.sign + weight * ((slope / steepness if steepness else 0.0) - self.sign)
        new = self._replace(trials=self.trials + 1, sign=sign, shift=shift, excess=excess)
        new = new._sized(size)
        taken = self.size * self.trust(bounds)
        wanted = _bounded(best / new.size) * new.size * new.trust(bounds)
        return new._replace(ratio=_bounded(wanted / taken) if taken else math.nan)

    def step(self, bounds: Bounds) -> float:
        """At the default lr.

        A trial's move comes from half a batch, and the whole batch's has half its noise. So a step
        may go twice as far, times the share of the slope's square that is no noise, while the shift
        is small enough for a parabola.
        """
        if not (rate := self.size * self.trust(bounds)):
            return 0.0
        longer = min(2 * self.trust(bounds) ** 2 * rate, RULE.small_shift / self.shift)
        return min(self.trials / RULE.ramp_trials, 1) * max(rate, longer)


def damp_spike(error: float, usual: float, steps: int) -> tuple[float, float]:
    """The factor on a batch's moves, and the errors' new running RMS."""
    damping = min(RULE.largest_error * usual / error, 1) if usual else 1.0
    return damping, usual + newest_weight(steps) * (damping * error - usual)


def _bounded(factor: float) -> float:
    return min(max(factor, 1 / RULE.largest_factor), RULE.largest_factor)
