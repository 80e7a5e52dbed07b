"""How far to dither and how far to step, from what the probes show of the losses."""

import math
from dataclasses import dataclass, replace

import numpy as np

from torch_slba.arrays import Array

#: The share of the newest step in the running means of the landscape and of a site.
FAST_SHARE = 0.1
SLOW_SHARE = 0.03
#: Radii and lengths are relative to the size of a layer's outputs.
_USUAL_RADIUS = 0.01
_LARGEST_RADIUS = 0.5
_LARGEST_LENGTH = 1.0
# The dither's share of the length at which the losses stop being linear.
_LINEAR_SHARE = 0.03
# On a stepped loss the radius grows until this share of the examples respond.
_RESPONDING_SHARE = 0.25
_RADIUS_FACTOR = 1.5
MODE = "min"


@dataclass(frozen=True)
class Landscape:
    """Running means over steps and examples, for a dither of unit radius."""

    measurements: int = 0
    #: The radius of the last step.
    radius: float = 0.0
    #: Whether the last step met a loss that is piecewise constant, and how many examples responded.
    is_stepped: bool = False
    responding: float = 0.0
    loss: float = 0.0
    variance: float = 0.0
    squared_slope: float = 0.0
    #: The trace of the Hessian.
    curvature: float = 0.0

    @property
    def length(self) -> float:
        """The radius at which a dither changes an example's loss by the losses' natural unit.

        That is their spread, or less if the curvature's effect overtakes the slope's before.
        """
        slope = math.sqrt(self.squared_slope)
        bounds = [_LARGEST_LENGTH]
        if slope and self.variance and MODE != "curv":
            bounds.append(math.sqrt(self.variance) / slope)
        if slope and self.curvature > 0 and MODE != "spread":
            bounds.append(slope / self.curvature)
        return min(bounds)

    @property
    def time_step(self) -> float:
        """The factor on an example's gradient that moves its outputs by ``length``."""
        return self.length / math.sqrt(self.squared_slope) if self.squared_slope else 0.0

    def next_radius(self, rounding: float) -> float:
        # Below this, the rounding of the activations would drown the dither.
        smooth = max(min(_USUAL_RADIUS, _LINEAR_SHARE * self.length), math.sqrt(rounding) / 2)
        if not self.is_stepped:
            return smooth
        factor = _RADIUS_FACTOR if self.responding < _RESPONDING_SHARE else _RADIUS_FACTOR**-0.25
        return min(max(factor * self.radius, smooth), _LARGEST_RADIUS)

    def updated(
        self, centre: Array, probes: Array, slopes: Array, radius: float, least_share: float
    ) -> "Landscape":
        """``probes`` is (probes, examples), and ``slopes`` has each example's squared slope."""
        changes = probes - centre
        responds = changes.any(axis=0)
        # A smooth loss takes another value at each probe, for some example at least.
        is_smooth = np.diff(np.sort([centre, *probes], axis=0), axis=0).all(axis=0).any()
        seen = replace(
            self, radius=radius, is_stepped=not is_smooth, responding=float(responds.mean())
        )
        if not responds.any():
            return seen
        share = max(1 / (self.measurements + 1), least_share)

        def blend(old: float, new: float) -> float:
            return float(old + share * (new - old))

        # A single example shows its spread from one step to the next.
        single = len(centre) == 1 and self.measurements
        return replace(
            seen,
            measurements=self.measurements + 1,
            loss=blend(self.loss, centre.mean()),
            variance=blend(self.variance, (centre[0] - self.loss) ** 2 if single else centre.var()),
            squared_slope=blend(self.squared_slope, slopes.mean()),
            curvature=blend(self.curvature, 2 * changes.mean() / radius**2),
        )


def example_weights(slopes: Array) -> Array:
    """Factors that let no example dominate, and keep the mean of the squared ``slopes``."""
    if not slopes.any():
        return np.ones_like(slopes)
    weights = 1 / np.sqrt(slopes / slopes.mean() + 1)
    return weights * math.sqrt(slopes.mean() / (slopes * weights**2).mean())
