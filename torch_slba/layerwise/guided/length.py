"""The guided step's length, from the losses at both ends of a probe along its move.

A rate is a factor on the move. The best one is the slope over the curvature, but a few held-out
examples may show even the wrong sign. So the size of that ratio and its sign are averaged apart.
"""

import math
from typing import NamedTuple

_FIRST_PROBES = 6
_PERIOD = 8
_RAMP_STEPS = 4
# One probe may ask for this factor on the size at most, and gets at least this power of it.
_LARGEST_FACTOR = 4
_LEAST_SHARE = 0.3
# The guide is trusted at first as if this many probes had confirmed it. Old probes are forgotten.
_TRUSTED_PROBES = 3
_LEAST_SHARE_OF_SIGN = 0.1
# Shifts of the top of the stream, relative to its mean size.
_LEAST_SHIFT = 1e-4
_LEAST_PROBE = 0.003
_SMALL_SHIFT = 0.1
_LARGEST_SHIFT = 0.5
# A probe must also be this many times the outputs' rounding.
_ROUNDINGS = 4
UNBOUNDED = (0.0, 1.0)


class Probed(NamedTuple):
    rate: float
    #: The change of the loss along the move and against it.
    forward: float
    backward: float
    #: Of the top of the stream, relative to its mean size.
    shift: float
    #: The standard error of the slope, from its spread over the examples.
    error: float


class Length(NamedTuple):
    probes: int = 0
    #: A running geometric mean of the best rates, if each slope were downhill and all signal.
    size: float = 0.0
    #: A running mean that is 1 if the slopes are clearly downhill, and 0 if they are noise.
    sign: float = 1.0
    #: The running mean for a rate of 1.
    shift: float = 0.0
    #: The last probe's best rate over the rate before it, within the bounds on that factor.
    ratio: float = math.nan
    #: That of a trained head, which ``size`` holds for. It is 0 without one, and before format 5.
    gain: float = 0.0
    #: On the sign, for this step's batch.
    bounds: tuple[float, float] = UNBOUNDED

    @property
    def trust(self) -> float:
        return min(max(self.sign, self.bounds[0]), self.bounds[1])

    @property
    def rate(self) -> float:
        return self.size * self.trust

    @property
    def stands_still(self) -> bool:
        return self.probes > 0 and not self.rate

    def is_due(self, steps: int) -> bool:
        return self.probes < _FIRST_PROBES or not steps % _PERIOD

    def probe_rate(self, rounding: float) -> float:
        return max(self.rate, max(_LEAST_PROBE, _ROUNDINGS * rounding) / self.shift)

    def at_gain(self, gain: float) -> "Length":
        """The move's effect on a head's outputs is the rate times the head's gain.

        A new head's gain grows faster than probes can follow, and each overshoot adds to it.
        """
        if not (self.probes and self.gain and gain):
            return self._replace(gain=gain)
        size = min(self.size * self.gain / gain, _LARGEST_SHIFT / self.shift)
        return self._replace(size=size, gain=gain)

    def updated(self, probed: Probed, trusted: int = _TRUSTED_PROBES) -> "Length":
        slope, curvature = (probed.backward - probed.forward) / 2, probed.forward + probed.backward
        steepness = math.hypot(slope, probed.error)
        sign = slope / steepness if steepness else 0.0
        best = probed.rate * steepness / curvature if curvature > 0 else math.inf
        share = max((self.probes + 1) ** -0.5, _LEAST_SHARE)
        shift = self.shift + share * (probed.shift / probed.rate - self.shift)
        if self.probes:
            size = min(self.size * _bounded(best / self.size) ** share, _LARGEST_SHIFT / shift)
        else:
            size = min(best, _SMALL_SHIFT / shift)
        # From far below, the size could not rise again in time when new data comes.
        size = max(size, _LEAST_SHIFT / shift)
        share = max(1 / (self.probes + 1 + trusted), _LEAST_SHARE_OF_SIGN)
        # Where both ends are far uphill, the higher one need not lie on the side of the slope.
        share *= probed.rate < 2 * best
        sign = self.sign + share * (sign - self.sign)
        updated = self._replace(probes=self.probes + 1, size=size, sign=sign, shift=shift)
        wanted = _bounded(best / size) * size * updated.trust
        return updated._replace(ratio=_bounded(wanted / self.rate) if self.rate else math.nan)

    def step(self, steps: int) -> float:
        """At the default lr.

        A probe's move comes from half a batch, and the whole batch's has half its noise. So a step
        may go twice as far, times the share of the slope's square that is no noise, while the shift
        is small enough for a parabola.
        """
        if not self.rate:
            return 0.0
        longer = min(2 * self.trust**2 * self.rate, _SMALL_SHIFT / self.shift)
        return min(steps / _RAMP_STEPS, 1) * max(self.rate, longer)


def _bounded(factor: float) -> float:
    return min(max(factor, 1 / _LARGEST_FACTOR), _LARGEST_FACTOR)
