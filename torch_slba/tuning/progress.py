"""What the losses at successive centres say of the steps between them.

An exact loss falls by about what its slope predicts, and the shortfall tells the curvature along
the move. A minibatch loss fluctuates far more, and only its running means tell anything.
"""

import math
from dataclasses import replace

import numpy as np

from torch_slba.arrays import Array, Mask
from torch_slba.tuning.measurement import Measurement
from torch_slba.tuning.state import TunerState

# A step goes this far past the lowest point of its line, which speeds up sweeps as in SOR.
OVER_RELAXATION = 1.3
# The averages hold this many steps, which gives a rate to about a tenth.
_WINDOW = 20
# The recent loss also holds this share of all steps, since later progress is slower to show.
_WINDOW_GROWTH = 0.25
# Noise makes half of all falls negative, and some more too large: this share in all.
_MISSES_IF_NOISY = 0.7
# Short steps are no cure for rounding, so a fall may miss by this much of it: two deviations.
_ROUGHNESS_MARGIN = 4.0
# At this noisiness about half of the falls miss, and they say nothing of the stiffness.
_TOO_NOISY = 2 / 3
# In fluctuations: three standard errors of the recent loss.
_RISE_IF_CHANGED = 0.3
# The stiffness averages about ten falls, as the trace does.
_STIFFNESS_RATE = 0.1


def review(old: TunerState, measured: Measurement, schedule: float) -> TunerState:
    """Compare the last step's fall in loss with the fall that its slope predicted."""
    loss = measured.centre
    fall = old.last_loss - loss
    moved = old.predicted_fall > 0
    moves = old.moves + moved
    share = moved / moves.clip(1, _WINDOW)
    roughness = old.roughness + share * (_roughness(old, measured) - old.roughness)
    # On a convex parabola a stable step falls by 0 to 1 predictions, and on a concave one by more.
    missed = np.abs(fall - old.predicted_fall) > old.predicted_fall + _ROUGHNESS_MARGIN * roughness
    noisiness = old.noisiness + share * (missed / _MISSES_IF_NOISY - old.noisiness)
    window = np.minimum(moves + 1, _WINDOW + _WINDOW_GROWTH * moves)
    return replace(
        old,
        last_loss=loss,
        moves=moves,
        noisy_moves=old.noisy_moves + np.minimum(noisiness, 1) * schedule**2,
        fluctuation=old.fluctuation + share * (np.abs(fall) - old.fluctuation),
        roughness=roughness,
        noisiness=noisiness,
        stiffness=_stiffness(old, fall, noisiness, measured.modes),
        recent_loss=loss + (old.recent_loss - loss) * (1 - 1 / window),
        mean_loss=loss + (old.mean_loss - loss) * (1 - 1 / (moves + 1)),
    )


def data_changed(state: TunerState) -> Mask:
    """Whether the loss stands further above its past than the bounded steps could have put it."""
    return state.recent_loss > state.mean_loss + _RISE_IF_CHANGED * state.fluctuation


def restart_if_changed(state: TunerState) -> TunerState:
    """Count the moves anew, or the rise would pass for harm by the steps and all but stop them."""
    changed = data_changed(state)
    if not changed.any():
        return state
    none, loss = np.zeros_like(state.moves), state.last_loss
    restarted = replace(state, moves=none, noisy_moves=none, recent_loss=loss, mean_loss=loss)
    return restarted.where(changed, state)


def _roughness(old: TunerState, measured: Measurement) -> Array:
    """Rounding inside the loss, as under autocast. It repeats, so only the curvature shows it."""
    if measured.is_paired:
        return np.zeros_like(old.roughness)
    # Where the mean trace is the one in error, this step's own is the smaller figure.
    surprise = np.minimum(np.abs(measured.curvature - old.curvature), np.abs(measured.curvature))
    return np.where(old.evaluation_noise > 0, 0, surprise * measured.radius**2 / 2)


def _stiffness(old: TunerState, fall: Array, noisiness: Array, modes: int) -> Array:
    stiffness = np.where(old.stiffness > 0, old.stiffness, 1.0)
    # The last step's length, where 1 reaches the lowest point of its line: as planned and as found.
    planned = old.time_step * stiffness * old.trace / modes
    found = 2 * (1 - fall / old.predicted_fall)
    # The clip is symmetric, so that noise does not bias the estimate.
    error = np.where((planned > 0) & (old.predicted_fall > 0), found / planned - 1, 0).clip(-2, 2)
    confidence = np.maximum(1 - noisiness / _TOO_NOISY, 0)
    stiffness = stiffness * (1 + _STIFFNESS_RATE * confidence * error)
    # Beyond a length of 2 a step climbs. And one stiff direction must not slow all the others.
    return stiffness.clip(OVER_RELAXATION / 2, OVER_RELAXATION * math.sqrt(modes))
