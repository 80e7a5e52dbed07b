"""What the losses at successive centres say of the steps between them.

An exact loss falls by about what its slope predicts, and the shortfall tells the curvature along
the move. A minibatch loss swings far more, and only its running level tells anything.
"""

import math

import numpy as np

from torch_slba.arrays import Array, Mask
from torch_slba.tuning.measurement import Measurement, Tuning

NAMES = (
    *("last_loss", "predicted", "used", "judged"),
    *("swing", "noisiness", "stiffness", "level", "peak", "trough"),
)

# A step goes this far past the lowest point of its line, which speeds up sweeps as in SOR.
OVER_RELAXATION = 1.3
_LONGEST_STEP = 2.0
_MEMORY = 0.95
# The share of falls that miss their prediction when batches differ.
_SURPRISES_IF_NOISY = 0.7
# From this noisiness up, a fall says nothing of the stiffness.
_TOO_NOISY = 2 / 3
_STIFFNESS_RATE = 0.1
# The level averages this many steps, and a quarter of all steps more.
_LEVEL_STEPS = 20
# Its peak and trough are taken this many standard errors inside it.
_MARGIN = 1.5


def review(old: Tuning, measured: Measurement) -> Tuning:
    """Compare the last step's fall in loss with the fall that its slope predicted."""
    fall = old["last_loss"] - measured.centre
    moved = old["predicted"] > 0
    judged = old["judged"] + moved
    share = moved * np.maximum(1 - _MEMORY, 1 / np.maximum(judged, 1))
    swing = old["swing"] + share * (np.abs(fall) - old["swing"])
    surprise = (fall < 0) | (fall > 2 * old["predicted"])
    noisiness = old["noisiness"] + share * (surprise / _SURPRISES_IF_NOISY - old["noisiness"])
    return {
        "last_loss": measured.centre,
        "judged": judged,
        "swing": swing,
        "noisiness": noisiness,
        "stiffness": _stiffness(old, fall, moved & (noisiness < _TOO_NOISY), noisiness, measured),
        **_levels(old, fall, judged, swing),
    }


def _stiffness(
    old: Tuning, fall: Array, telling: Mask, noisiness: Array, measured: Measurement
) -> Array:
    """The curvature along the moves, as a multiple of what the Hessian's trace suggests."""
    stiffness = np.where(old["stiffness"] > 0, old["stiffness"], 1.0)
    length = old["used"] * stiffness
    error = (2 * (1 - fall / old["predicted"]) / length - 1).clip(-2, 2)
    # A short step meets too little curvature to measure it.
    trust = (1 - noisiness / _TOO_NOISY) * np.minimum(2 * length, 1)
    stiffness = stiffness * (
        1 + _STIFFNESS_RATE * np.where(telling & (length > 0), trust * error, 0)
    )
    # One stiff direction among many must not slow the others too much.
    shortest_step = 0.95 / math.sqrt(measured.modes)
    return stiffness.clip(OVER_RELAXATION / _LONGEST_STEP, OVER_RELAXATION / shortest_step)


def _levels(old: Tuning, fall: Array, judged: Array, swing: Array) -> Tuning:
    """The running mean of the loss, and its extremes so far, all less the latest loss."""
    weight = np.minimum(judged + 1, _LEVEL_STEPS + judged / 4)
    level = np.where(judged > 0, (old["level"] + fall) * (1 - 1 / weight), 0)
    margin = _MARGIN * swing / np.sqrt(weight)
    # The swing of the first few steps is too uncertain to give a margin.
    settled = judged > 3
    return {
        "level": level,
        "peak": np.where(settled, np.maximum(old["peak"] + fall, level - margin), level - margin),
        "trough": np.where(
            settled, np.minimum(old["trough"] + fall, level + margin), level + margin
        ),
    }
