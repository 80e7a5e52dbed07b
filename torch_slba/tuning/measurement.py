"""What one loop of AdaptiveSLBA measured, and the running averages of it."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from torch_slba.arrays import Array, Mask
from torch_slba.evaluation.losses import finite_chains
from torch_slba.tuning.state import TunerState

# Ten steps' average, as in RMSprop, steadies the trace and still follows it.
_MEMORY = 0.9
# Noise is measured seldom, and often falls with the loss, so it needs a short memory.
_NOISE_MEMORY = 0.5
# A mean of many terms is off by a rounding or two, so the probes' mean change needs this many.
_ABOVE_ROUNDING = 2.4


class Measurement(NamedTuple):
    """The losses of one step. Those of a chain that is not ``valid`` are zero."""

    centre: Array
    #: A second loss at the centre, in some steps of a closure that is known to be random.
    repeat: Array | None
    #: Shaped (probes, chains). Of pairs, the part that is even about the centre is averaged out.
    probes: Array
    valid: Mask
    radius: Array
    #: The probes' standard deviation.
    spread: Array
    #: Estimates of the gradient's norm and of the Hessian's trace.
    slope: Array
    curvature: Array
    #: About the spacing of the losses' floats.
    rounding: Array
    #: Whether the second half of the probes lies opposite the first, as for a rough loss.
    is_paired: bool

    @classmethod
    def of(
        cls,
        centre: Array,
        repeat: Array | None,
        probes: Array,
        radius: Array,
        epsilon: float,
        is_paired: bool = False,
    ) -> "Measurement":
        """``epsilon`` is the relative precision of the losses' dtype."""
        valid = finite_chains(centre, probes)
        if not valid.all():
            centre, probes = np.where(valid, centre, 0), np.where(valid, probes, 0)
        changes = probes - centre
        if is_paired:
            changes = changes.mean(axis=0) + (changes - np.roll(changes, len(probes) // 2, 0)) / 2
            probes = centre + changes
        spread = changes.std(axis=0)
        # The loop has mean zero, so the slope cancels from the mean change.
        curvature = 2 * changes.mean(axis=0) / radius**2
        rounding = epsilon * np.abs(centre)
        figures = spread, spread / radius, curvature, rounding
        return cls(centre, repeat, probes, valid, radius, *figures, is_paired)

    @property
    def modes(self) -> int:
        return len(self.probes) // 2 if self.is_paired else len(self.probes) - 1

    @property
    def rise(self) -> Array:
        """The probes' mean loss above the centre's."""
        return self.curvature * self.radius**2 / 2

    @property
    def is_flat(self) -> Mask:
        return (self.probes == self.centre).all(axis=0)

    @property
    def least_trace(self) -> Array:
        """The least trace that stands out from the losses' rounding at this radius."""
        return 2 * _ABOVE_ROUNDING * self.rounding / self.radius**2


def average(old: TunerState, measured: Measurement) -> TunerState:
    """The state with this measurement in its running averages."""
    # Noise gives a slope the variance 1/radius², so what a smaller radius measured counts less.
    weight = _MEMORY * old.weight * np.minimum(1, old.radius / measured.radius) ** 2 + 1

    def blend(mean: Array, value: Array) -> Array:
        return mean + (value - mean) / weight

    # Rounding would pass for a large trace, and stay in the averages long after the radius grew.
    curvature = np.where(np.abs(measured.curvature) > measured.least_trace, measured.curvature, 0)
    return replace(
        old,
        radius=measured.radius,
        slope=np.sqrt(blend(old.slope**2, measured.slope**2)),
        curvature=blend(old.curvature, curvature),
        curvature_square=blend(old.curvature_square, curvature**2),
        weight=weight,
        evaluation_noise=average_noise(old, measured),
    )


def average_noise(old: TunerState, measured: Measurement) -> Array:
    """The running mean of the difference between two calls at one point."""
    noise = old.evaluation_noise
    if measured.repeat is None:
        return noise
    gap = np.abs(measured.repeat - measured.centre)
    blended = np.where(noise > 0, gap + _NOISE_MEMORY * (noise - gap), gap)
    return np.where(np.isfinite(gap), blended, noise)
