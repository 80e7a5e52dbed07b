"""What one loop of AdaptiveSLBA measured, and the running averages of it."""

from typing import NamedTuple

import numpy as np

from torch_slba.arrays import Array, Mask

#: Named figures, each with one value for each chain.
Tuning = dict[str, Array]

NAMES = (
    "radius",
    "slope",
    "curvature",
    "curvature_square",
    "weight",
    "noise",
    "grain",
    "recurrence",
)

_MEMORY = 0.9
_NOISE_MEMORY = 0.8
# Noise that is not measured again is forgotten at this rate.
_NOISE_DECAY = 0.99
# Rounding inside the loss shows at the first, tiny radii. Later, its signs have other causes.
_EARLY_STEPS = 10
_RECURRENCE_MEMORY = 0.95
# The grain is the finest gap between losses of late; this forgets older ones.
_GRAIN_GROWTH = 1.02


class Measurement(NamedTuple):
    """The losses of one step. Those of a chain that is not ``valid`` are zero."""

    centre: Array
    #: A second loss at the centre, in some steps of a closure that is known to be random.
    repeat: Array | None
    #: Shaped (probes, chains).
    probes: Array
    valid: Mask
    radius: Array
    #: The probes' standard deviation, and their mean less the centre.
    spread: Array
    rise: Array
    #: Between neighbours among the sorted losses, the centre's included.
    gaps: Array

    @classmethod
    def of(cls, centre: Array, repeat: Array | None, probes: Array, radius: Array) -> "Measurement":
        valid = np.isfinite(centre) & np.isfinite(probes).all(axis=0)
        if not valid.all():
            centre, probes = np.where(valid, centre, 0), np.where(valid, probes, 0)
        changes = probes - centre
        rise = changes.sum(axis=0) / len(probes)
        spread = np.sqrt(np.square(changes - rise).sum(axis=0) / len(probes))
        ordered = np.sort(np.concatenate([probes, centre[None]]), axis=0)
        return cls(centre, repeat, probes, valid, radius, spread, rise, ordered[1:] - ordered[:-1])

    @property
    def modes(self) -> int:
        return len(self.probes) - 1

    @property
    def slope(self) -> Array:
        """An estimate of the gradient's norm."""
        return self.spread / self.radius

    @property
    def curvature(self) -> Array:
        """An estimate of the Hessian's trace."""
        return 2 * self.rise / self.radius**2


def average(old: Tuning, measured: Measurement) -> Tuning:
    """The running averages, with this measurement in them."""
    # Noise weighs more at a smaller radius, so what was measured there is forgotten sooner.
    power = np.where(old["noise"] > 0, 8, 2)
    weight = _MEMORY * old["weight"] * np.minimum(1, old["radius"] / measured.radius) ** power + 1

    def blend(mean: Array, value: Array) -> Array:
        return mean + (value - mean) / weight

    curvature, noise = measured.curvature, old["noise"]
    if measured.repeat is not None:
        gap = np.abs(measured.repeat - measured.centre)
        blended = np.where(noise > 0, gap + _NOISE_MEMORY * (noise - gap), gap)
        noise = np.where(np.isfinite(gap), blended, noise)
    else:
        noise = _NOISE_DECAY * noise
    # A shorter radius that finds a far steeper slope, about a centre that stands out, has met
    # rounding inside the loss, as under autocast.
    rough = (measured.radius < old["radius"]) & (measured.slope > 2 * old["slope"])
    rough &= (np.abs(measured.rise) > measured.spread / 2) & (old["judged"] < _EARLY_STEPS)
    noise = np.where(rough & (measured.modes > 2), np.maximum(noise, 4 * measured.spread), noise)
    # Probes can tie by symmetry, but only a stepped loss gives the last centre's value again.
    recurs = (measured.probes == old["last_loss"]).any(axis=0) & (old["weight"] > 0)
    finest = np.where(measured.gaps > 0, measured.gaps, np.inf).min(axis=0)
    grain = np.minimum(finest, np.where(old["grain"] > 0, _GRAIN_GROWTH * old["grain"], np.inf))
    return {
        "grain": np.where(grain < np.inf, grain, 0),
        "recurrence": old["recurrence"] + (1 - _RECURRENCE_MEMORY) * (recurs - old["recurrence"]),
        "radius": measured.radius,
        "slope": np.sqrt(blend(old["slope"] ** 2, measured.slope**2)),
        "curvature": blend(old["curvature"], curvature),
        "curvature_square": blend(old["curvature_square"], curvature**2),
        "weight": weight,
        "noise": noise,
    }
