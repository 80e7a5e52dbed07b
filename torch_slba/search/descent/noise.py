"""How much of a measured loss is noise or rounding, and how steep the rest is."""

import math

import numpy as np

from torch_slba.search.constants import DECADE, LONG_STEP, SMALL_BUDGET, TINY
from torch_slba.search.descent.state import State
from torch_slba.search.objective import EPSILON, Asking

# Seven samples leave a parabola four degrees of freedom, which give the noise to within a third.
_SAMPLES = 7
# Unevenly spaced, lest they keep step with the rounding. All on one side, since a descent tends to
# stop exactly on a kink, which would pass for noise.
_OFFSETS = np.log(np.arange(_SAMPLES) + 2)
_PARABOLAS = np.vander(_OFFSETS, 3)
_RESIDUAL = np.eye(_SAMPLES) - _PARABOLAS @ np.linalg.pinv(_PARABOLAS)
# A line of length rounding**0.75 is midway, in ratio, between rounding and visible curvature.
_LENGTH_EXPONENT = 0.75
# Scatter this many times the loss's last bit is worth two evaluations to check for randomness.
_SUSPICIOUS = 100
# A change this many times the noise gives a slope to within 6%.
_VISIBLE = 25


def measure_noise(state: State) -> Asking[None]:
    """Set ``state.noise`` to the scatter about a parabola on a line too short for more shape.

    The line grows until the losses on it differ, so the steps of a plateau count as noise too.
    """
    objective, direction = state.objective, state.random_direction()
    length = _shortest_length(state)
    while DECADE * length < state.magnitude:
        if (yield from state.loss(length * direction)) != state.value:
            break
        length *= DECADE
    state.plateau = length
    losses = yield from state.losses(np.outer(length * _OFFSETS, direction))
    rounding = max(EPSILON * abs(state.value) / 2, TINY)
    if not np.isfinite(losses).all():
        state.noise = max(state.noise, rounding)
        return
    scatter = np.linalg.norm(_RESIDUAL @ (losses - state.value)) / math.sqrt(_RESIDUAL.trace())
    state.noise = max(float(scatter), rounding)
    if not objective.random and scatter > _SUSPICIOUS * rounding:
        yield from objective.check_random(state.frame.point, state.value * state.unit)
    if objective.random:
        state.value = float(losses.mean())
        state.best = (state.value, state.frame.point)


def guess_curvature(state: State) -> Asking[None]:
    """Take the curvature at which a long step would reach the minimum, given one slope."""
    direction, longest = state.random_direction(), LONG_STEP * state.magnitude
    length = max(DECADE**2 * _shortest_length(state), state.plateau)
    if state.objective.random:
        length = longest / DECADE**2 if state.objective.budget > SMALL_BUDGET else longest
    while True:
        length = min(length, longest)
        change = abs(float((yield from state.changes(length * direction[None]))[0]))
        if change > _VISIBLE * state.noise or length == longest:
            break
        length *= DECADE
    slope = max(change, state.noise) / length * math.sqrt(state.dimension)
    state.inverse_curvature = longest / slope


def _shortest_length(state: State) -> float:
    share = state.objective.space.rounding**_LENGTH_EXPONENT
    return min(share * math.sqrt(state.dimension), 1 / DECADE) * state.magnitude
