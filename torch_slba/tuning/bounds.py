"""The bounds on AdaptiveSLBA's time step τ. Each is NaN or infinite where it has nothing to say.

With K modes, a step lowers the loss that it measured by τ · slope² to first order, and the
curvature along its move takes back τ² · slope² · trace / 2K.
"""

import math
from typing import NamedTuple

import numpy as np

from torch_slba.arrays import Array
from torch_slba.tuning.measurement import Measurement
from torch_slba.tuning.progress import OVER_RELAXATION
from torch_slba.tuning.state import TunerState

# The first step's length. It doubles with each, so four steps are seen before a full one is risked.
_FIRST_LENGTH = 0.15
# In fluctuations. Half of this trains a new network far slower; more unsettles a regression.
_FALL_PER_MODE = 0.1
# From about this many noisy moves on, that fall decays as 1/√moves, like the rate of SGD.
_MOVES_BEFORE_DECAY = 200
# The weight of the progress against one fluctuation. The progress has a standard error of about a
# tenth of a fluctuation, so a rise of that size cancels the allowance.
_PROGRESS_WEIGHT = 10.0
# In fluctuations. It keeps the steps alive, so that progress can show again.
_LEAST_RISE = 0.1
# The rise is spread over this many more moves: about as many as it takes to notice harm.
_MOVES_AHEAD = 50
# A step's length near the Gibbs law. The mean loss is too high by about half of it.
_SAMPLING_LENGTH = 0.1
# In units of lr. Thermal noise may exceed lr, but on a plateau something must bound it.
_LARGEST_THERMAL_MOVE = 10.0


class Limits(NamedTuple):
    """What the user's settings ask of one step."""

    peak_lr: float
    #: lr as a share of its peak.
    schedule: float
    kappa: float
    is_episodic: bool = False


def curvature_bound(state: TunerState, measured: Measurement, limits: Limits) -> Array:
    """At τ = K / trace, a length of 1, a step ends at the lowest point of its line on average."""
    length = np.minimum(OVER_RELAXATION / state.stiffness, _FIRST_LENGTH * np.exp2(state.moves))
    return length * measured.modes / _safe_trace(state, measured)


def move_bound(state: TunerState, measured: Measurement, limits: Limits) -> Array:
    """The RMS move of a coordinate, τ · slope / √K, is at most lr."""
    return limits.peak_lr * math.sqrt(measured.modes) / measured.slope


def batch_bound(state: TunerState, measured: Measurement, limits: Limits) -> Array:
    """A step that fits its own batch by more than batches differ mostly fits their noise.

    It is Polyak's step, with a share of the fluctuation in place of the gap to the optimum.
    """
    decay = np.sqrt(1 + state.noisy_moves / _MOVES_BEFORE_DECAY)
    fall = _FALL_PER_MODE * measured.modes * state.fluctuation / (_noisiness(state) * decay)
    # Noise in each evaluation makes the loss fluctuate too, yet says nothing against a batch.
    return (fall + state.evaluation_noise + _thermal(measured, limits)) / state.slope**2


def diffusion_bound(state: TunerState, measured: Measurement, limits: Limits) -> Array:
    """In high dimension a move is mostly a random walk, whose rise in loss no later step undoes.

    So the rise is held to a multiple of the recent progress, and to little without any.
    """
    progress = state.mean_loss - state.recent_loss
    allowance = np.maximum(
        state.fluctuation + _PROGRESS_WEIGHT * progress, _LEAST_RISE * state.fluctuation
    )
    rise = allowance / (_noisiness(state) * (state.noisy_moves + _MOVES_AHEAD))
    rise = rise + _thermal(measured, limits)
    return np.sqrt(2 * measured.modes * rise / _safe_trace(state, measured)) / state.slope


def sampling_bound(state: TunerState, measured: Measurement, limits: Limits) -> Array:
    """Near the Gibbs law of a finite κ, short steps keep the bias small."""
    # By equipartition this is 1 at the Gibbs law, and larger on the way down to it.
    excess = 2 * limits.kappa * state.slope**2 / state.trace
    time_step = _SAMPLING_LENGTH * np.maximum(excess, 1) * measured.modes / state.trace
    return np.fmin(time_step, (_LARGEST_THERMAL_MOVE * limits.peak_lr) ** 2 * limits.kappa)


def _safe_trace(state: TunerState, measured: Measurement) -> Array:
    """A trace too small to measure may be as large as the least that can be."""
    return np.maximum(state.trace, measured.least_trace)


def _noisiness(state: TunerState) -> Array:
    """Dividing by it lifts a bound where the loss falls as predicted, or rounding hides the fall.

    Short steps are no cure for rounding. It enters a change of the loss at both ends.
    """
    unexplained = np.maximum(1 - 2 * state.roughness / state.fluctuation, 0)
    return np.minimum(state.noisiness, 1) * unexplained


def _thermal(measured: Measurement, limits: Limits) -> float:
    """Thermal noise makes the loss fluctuate too, and is no reason to slow down."""
    return measured.modes / limits.kappa
