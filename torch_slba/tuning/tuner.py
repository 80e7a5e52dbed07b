"""The time step of AdaptiveSLBA, for each chain: the least of several bounds."""

import math
from typing import NamedTuple

import numpy as np

from torch_slba.arrays import Array
from torch_slba.tuning import measurement, progress
from torch_slba.tuning.measurement import Measurement, Tuning
from torch_slba.tuning.radius import next_radius

_NAMES = (*measurement.NAMES, *progress.NAMES, "next_radius", "time_step", "held")

# Until the loss is known to be exact, steps are short. This share doubles with each.
_FIRST_STEP = 0.15
# A move is at most this many times as long as the probes can vouch for.
_TRUST = 10.0
# The next figures are in swings: the mean change of the loss from one batch to the next.
_FALL_PER_MODE = 0.085
# The heat allowed before any gain shows, and the rise of the loss that halves it.
_CREDIT, _LEAST_CREDIT, _SETBACK = 1.0, 0.05, 0.25
# A gain smaller than this may be luck, and counts for less.
_SURE_GAIN = 4.0
_REINVESTED = 3.0
_SHARE_OF_LEAD = 0.3
# The ration is spread over the steps so far and this many more, so steps shorten as 1/√steps.
_RATION_STEPS = 50
# On manifolds lr is a tight cap of its own, so a scheduled step uses up only this much credit.
_CURVED_USE = 0.1
# While no schedule lowers lr, a step's fit falls as 1/√steps from about this many steps on.
_STEPS_BEFORE_DECAY = 100
_SHORT_SWEEP = 4
# Near the Gibbs law, the step is this share of the usual one; its bias is of the same order.
_SAMPLING_STEP = 0.1
# Thermal noise may exceed lr, but on a plateau something must bound it. In units of lr.
_LARGEST_THERMAL_MOVE = 10.0


class Limits(NamedTuple):
    """What the user's settings ask of one step."""

    peak_lr: float
    #: lr as a share of its peak.
    schedule: float
    kappa: float
    #: Whether to shorten the step for a faithful Gibbs law.
    sampling: bool
    #: Whether any weight is in flat space, which has no natural length.
    flat: bool
    #: The steps that it takes to measure every direction.
    sweep_length: int


def start(chains: int) -> Tuning:
    return {name: np.zeros(chains) for name in _NAMES}


@np.errstate(divide="ignore", invalid="ignore", over="ignore")
def update(old: Tuning, measured: Measurement, limits: Limits) -> Tuning:
    """The tuning after this measurement. Its "time_step" is for the step being taken."""
    new = measurement.average(old, measured) | progress.review(old, measured)
    new["next_radius"] = next_radius(new, measured, limits.peak_lr)
    new["held"] = old["held"] + (limits.schedule == 1) * np.minimum(new["noisiness"], 1)

    # The root mean square stays safe where the trace passes through zero.
    curvature = np.sqrt(new["curvature_square"])
    # A bound is NaN where its figures say nothing yet, and fmin passes over it.
    bound = np.fmin(
        np.fmin(_curvature_bound(new, curvature, measured.modes, limits), _thermal_bound(limits)),
        np.fmin(_move_bound(measured, limits), _noise_bound(new, measured, limits)),
    )
    time_step = limits.schedule * np.where(np.isfinite(bound), bound, 0)
    new["time_step"] = time_step
    new["predicted"] = time_step * measured.slope**2
    new["used"] = time_step * curvature / measured.modes
    if measured.valid.all():
        return new
    nothing = np.zeros_like(time_step)
    skipped = old | {"next_radius": measured.radius / 2, "predicted": nothing, "time_step": nothing}
    return {name: np.where(measured.valid, new[name], skipped[name]) for name in new}


def _curvature_bound(tuning: Tuning, curvature: Array, modes: int, limits: Limits) -> Array:
    """At modes / curvature, a step ends at the lowest point of its line, on average."""
    warm_up = _FIRST_STEP * 2 ** np.minimum(tuning["judged"], 10)
    share = np.minimum(progress.OVER_RELAXATION / tuning["stiffness"], warm_up)
    if limits.sampling and limits.kappa < math.inf:
        # By equipartition this is 1 at the Gibbs law, and larger on the way down to it.
        excess = 2 * limits.kappa * tuning["slope"] ** 2 / curvature
        share = np.fmin(share, _SAMPLING_STEP * np.maximum(excess, 1))
    return share * modes / curvature


def _move_bound(measured: Measurement, limits: Limits) -> Array:
    """The RMS move of a coordinate is time step · slope / √modes."""
    root = math.sqrt(measured.modes)
    return root * np.minimum(limits.peak_lr, _TRUST * root * measured.radius) / measured.slope


def _noise_bound(tuning: Tuning, measured: Measurement, limits: Limits) -> Array:
    """Two bounds for a loss that swings. Both lift as its noisiness goes to zero."""
    modes = measured.modes
    noisiness = np.minimum(tuning["noisiness"], 1)
    square_slope = np.maximum(tuning["slope"], measured.slope / 2) ** 2
    curvature = np.maximum(np.abs(tuning["curvature"]), np.sqrt(tuning["curvature_square"]) / 2)
    # Thermal noise makes the loss swing too, and is no reason to slow down.
    thermal = modes / limits.kappa
    fall = _allowed_fall(tuning, noisiness, modes, limits) + thermal
    heat = _allowed_heat(tuning, noisiness, limits) + thermal
    return np.fmin(fall / square_slope, np.sqrt(2 * modes * heat / (square_slope * curvature)))


def _allowed_fall(tuning: Tuning, noisiness: Array, modes: int, limits: Limits) -> Array:
    """A step that fits its own batch by more than batches differ mostly fits their noise."""
    swing = tuning["swing"]
    decay = np.sqrt(1 + tuning["held"] / _STEPS_BEFORE_DECAY)
    # With few directions, the next steps soon undo what one batch got wrong.
    leeway = max(1.0, (_SHORT_SWEEP / limits.sweep_length) ** 2)
    fall = _FALL_PER_MODE * modes * leeway * swing / (noisiness * decay)
    # Noise in each evaluation swings the loss too, yet says nothing against a batch. Nor need it
    # hold back a loss that is far below its running level.
    lead = np.maximum(tuning["level"] - _SURE_GAIN * swing, 0)
    return fall + np.where(tuning["noise"] > 0, tuning["noise"] + _SHARE_OF_LEAD * lead, 0)


def _allowed_heat(tuning: Tuning, noisiness: Array, limits: Limits) -> Array:
    """A move's random part raises the loss by time step² · slope² · curvature / (2 modes).

    In high dimension nothing undoes this heat, so it is rationed by what the run has gained.
    """
    swing = tuning["swing"]
    gain = np.maximum(tuning["peak"] - tuning["level"], 0) / swing
    setback = np.maximum(tuning["level"] - tuning["trough"], 0) / swing
    credit = np.maximum(_CREDIT / (1 + (setback / _SETBACK) ** 2), _LEAST_CREDIT)
    earned = _REINVESTED * gain * np.minimum(gain, _SURE_GAIN)
    steps = tuning["judged"]
    spent = steps if limits.flat else np.maximum(_CURVED_USE * steps, tuning["held"])
    ration = credit / (spent + _RATION_STEPS) + earned / (steps + _RATION_STEPS)
    return swing * ration / noisiness**2


def _thermal_bound(limits: Limits) -> float:
    return (_LARGEST_THERMAL_MOVE * limits.peak_lr) ** 2 * limits.kappa
