"""The radius and time step for a rough loss: one with noise of its own, or one that moves in steps.

Only a wide loop sees the slope of such a loss, and the slope that it sees is that of the loss
smoothed over its radius. Its probes come in opposite pairs, whose differences are free of the
curvature. All is then read from two figures: the *spread* of those differences, and the *rise* of
the probes' mean above the centre. A move of μ radii lowers the smoothed loss by μ √K · spread, and
the curvature takes back μ² · rise.
"""

import math
from dataclasses import replace

import numpy as np

from torch_slba.arrays import Array, Mask
from torch_slba.tuning.bounds import Limits
from torch_slba.tuning.measurement import Measurement, average_noise
from torch_slba.tuning.progress import restart_if_changed, review
from torch_slba.tuning.radius import LARGEST, PLATEAU_GROWTH, count_ties, noise_floor
from torch_slba.tuning.state import TunerState

#: In units of lr: a policy's first radius, and its largest off a plateau. Bounded returns never
#: rise enough to stop its growth.
POLICY_RADIUS = 10.0
# So early, the radius has not yet been fitted to the loss, and a rough one starts again from lr.
_EARLY_STEPS = 10
# In units of lr. Later, the steps that a narrower loop meets are the rounding of a converged loss.
_LEAST_STEPPED_RADIUS = 0.1
# Ties are steps if rounding would give them about this seldom: not once in the longest run.
_CHANCE_OF_TIES = 1e-8
# In spreads. A plane ties by symmetry, but then its probes have no mean rise.
_LEAST_UNEVENNESS = 0.05
# The order of a sum explains a gap of this many of the loss's spacings.
_OWN_ROUNDINGS = 30
# A float's rounding is as large on a wide line as on a narrow one, while steps add up. So rounding
# is fine if the spread is this many times its noise, and more by as much as that has grown.
_FINE_ROUNDING = 4.0
# The radius aims at a rise of this many spreads. At 2 it is too narrow to revive a class that is
# never predicted, and at 8 the smoothed loss has its minimum elsewhere.
_RISE_PER_SPREAD = 3.0
# It comes down to one spread where a rise of this many times the noise, or else the fluctuation,
# is reached sooner. Wider loops around a new network's small weights measure no slope at all.
_RISE_PER_NOISE, _RISE_PER_FLUCTUATION = 10.0, 3.0
# On a log scale, the radius grows by this in a step with no rise. Faster, it jitters.
_RADIUS_RATE = 0.4
# The spread and the rise average five steps, since they change with the radius.
_MEMORY = 0.8
# A move goes this share of the way to the lowest point of its line, since its slope is noisy.
_LENGTH = 0.8
# In radii. The loop says nothing of what lies beyond it.
_LONGEST_MOVE, _LONGEST_MOVE_OF_POLICY = 0.6, 1.0
# As in the diffusion bound of a smooth loss.
_PROGRESS_WEIGHT, _LEAST_RISE, _MOVES_AHEAD = 10.0, 0.1, 50
# In fluctuations: progress that does not count. By chance alone, a tuned model would drift.
_DOUBTFUL_PROGRESS = 0.05
# The recent loss holds two steps and this share of all, since these runs can be short.
_WINDOW_GROWTH = 0.3
# Until then the recent loss is too uncertain to show that the data changed.
_MOVES_BEFORE_RESTART = 60
# In fluctuations: a standard error or two of the progress, which is judged at these steps.
_VISIBLE_PROGRESS, _STEPS_TO_VERDICT = 0.25, (50, 60)


@np.errstate(divide="ignore", invalid="ignore", over="ignore")
def entry_radius(old: TunerState, measured: Measurement, steps: int, lr: float) -> Array:
    """The radius of the first wide loop for each chain that this loop shows to be rough, or 0."""
    gap = np.abs(
        (measured.centre if measured.repeat is None else measured.repeat) - measured.centre
    )
    radius, is_early = measured.radius, steps < _EARLY_STEPS
    is_random = gap > _OWN_ROUNDINGS * measured.rounding
    drowned = is_random & (measured.spread < noise_floor(gap, measured))
    ties = count_ties(measured, old.last_loss)
    stepped = (measured.rounding / measured.spread) ** ties < _CHANCE_OF_TIES
    stepped &= np.abs(measured.rise) > _LEAST_UNEVENNESS * measured.spread
    stepped &= is_early | (radius >= _LEAST_STEPPED_RADIUS * lr)
    on_plateau = measured.is_flat & (PLATEAU_GROWTH * radius >= lr)
    wanted = np.maximum(np.where(on_plateau, PLATEAU_GROWTH, 1) * radius, is_early * lr)
    is_rough = measured.valid & (drowned | stepped | on_plateau)
    return np.where(is_rough, np.minimum(wanted, LARGEST * lr), 0)


def is_coarse(narrow: Array, wide: Array, spread: Array) -> Mask:
    """Whether hidden rounding is rough, from its noise on a narrow line and on a wide one."""
    return spread < _FINE_ROUNDING * wide * np.maximum(wide / narrow, 1)


def never_fell(state: TunerState, steps: int) -> bool:
    """Whether a run's first moves have lowered no chain's loss by more than chance would."""
    is_level = state.mean_loss - state.recent_loss <= _VISIBLE_PROGRESS * state.fluctuation
    # The moves are counted anew if the loss turns rough only once it has converged.
    return steps in _STEPS_TO_VERDICT and bool((is_level & (state.moves > steps / 2)).all())


def update(old: TunerState, measured: Measurement, limits: Limits) -> TunerState:
    """The state after a loop of pairs."""
    state = replace(_review(old, measured, limits), evaluation_noise=average_noise(old, measured))
    # A wide loop is far from a parabola, so these are averaged as losses, and not as derivatives.
    weight = _MEMORY * old.weight + 1
    old_square, old_rise = (old.slope * old.radius) ** 2, old.curvature * old.radius**2 / 2
    spread = np.sqrt(old_square + (measured.spread**2 - old_square) / weight)
    rise = old_rise + (measured.rise - old_rise) / weight

    radius, root = measured.radius, math.sqrt(measured.modes)
    cost = np.maximum(rise, 0)
    move, longest = _LENGTH * root * spread / (2 * cost), _LONGEST_MOVE_OF_POLICY
    # A policy's random moves help it off its plateaus.
    if not limits.is_episodic:
        move, longest = np.fmin(move, diffusion_bound(state, cost)), _LONGEST_MOVE
    per_spread = np.fmin(move / spread, longest / np.maximum(spread, measured.spread))
    time_step = limits.schedule * np.where(spread > 0, per_spread * root * radius**2, 0)
    curvature = 2 * rise / radius**2
    largest = np.where(measured.is_flat | (not limits.is_episodic), LARGEST, POLICY_RADIUS)
    return replace(
        state,
        radius=radius,
        slope=spread / radius,
        curvature=curvature,
        curvature_square=curvature**2,
        weight=weight,
        time_step=time_step,
        predicted_fall=time_step * measured.slope**2,
        next_radius=np.minimum(radius * growth(state, measured, spread), largest * limits.peak_lr),
    )


def growth(state: TunerState, measured: Measurement, spread: Array) -> Array:
    """The factor on the radius. It is 1 where the rise is the wanted multiple of ``spread``."""
    noise, batches = state.evaluation_noise, state.fluctuation / np.minimum(state.noisiness, 1)
    enough = np.where(noise > 0, _RISE_PER_NOISE * noise, _RISE_PER_FLUCTUATION * batches)
    wanted = np.maximum(np.fmin(enough, _RISE_PER_SPREAD * spread), spread)
    excess = np.where(measured.rise == 0, 0, measured.rise / wanted)
    # The clip is symmetric, so that the noise of the centre's loss does not bias the radius.
    factor = np.exp(_RADIUS_RATE * (1 - excess).clip(-3, 3))
    return np.where(measured.is_flat, PLATEAU_GROWTH, factor)


def diffusion_bound(state: TunerState, rise: Array) -> Array:
    """The move, in radii, whose random part costs less than the run has been gaining."""
    progress = state.mean_loss - state.recent_loss - _DOUBTFUL_PROGRESS * state.fluctuation
    allowance = np.maximum(_PROGRESS_WEIGHT * progress, _LEAST_RISE * state.fluctuation)
    moves = np.minimum(state.noisiness, 1) * (state.noisy_moves + _MOVES_AHEAD)
    return np.sqrt(allowance / (moves * rise))


def _review(old: TunerState, measured: Measurement, limits: Limits) -> TunerState:
    state, loss = review(old, measured, limits.schedule), measured.centre
    window = np.minimum(state.moves + 1, 2 + _WINDOW_GROWTH * state.moves)
    state = replace(state, recent_loss=loss + (old.recent_loss - loss) * (1 - 1 / window))
    return restart_if_changed(state).where(state.moves > _MOVES_BEFORE_RESTART, state)
