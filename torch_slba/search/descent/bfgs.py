"""BFGS on forward differences in the moving frame, for smooth losses."""

import math
from collections import deque

import numpy as np

from torch_slba.search.constants import (
    CLEAR,
    DECADE,
    LONG_STEP,
    PATIENCE,
    SIGNIFICANT,
    TINY,
)
from torch_slba.search.descent.line_search import line_search
from torch_slba.search.descent.state import Outcome, State, secant_update, square_root
from torch_slba.search.objective import EPSILON, Asking

# The loss is kinked if 8 of the last 10 steps have bent by over 0.15. Smooth valleys do it in
# fewer, and a kink at a random place in the step does it seven times in ten.
_BEND, _BENDS, _STEPS = 0.15, 8, 10
# A slope of this share of the largest cannot be an error of the differences.
_MATTERS = 0.25


def bfgs(state: State) -> Asking[Outcome]:
    """Descend, pausing after each step.

    The inverse Hessian is ``scale * unexplored + learnt``. That is L-BFGS with every pair kept:
    directions not yet explored take their scale from the last step.
    """
    state.window = PATIENCE
    if (initial := state.inverse_hessian) is None:
        identity = np.eye(state.dimension)
        gradient = yield from measure_gradient(state, state.inverse_curvature * identity)
        initial = _first_multiple(state, gradient) * identity
    else:
        gradient = yield from measure_gradient(state, initial)
    inverse_hessian, unexplored, learnt = initial, initial, np.zeros_like(initial)
    began_sparse = 2 * _idle(state, gradient).sum() >= state.dimension
    bends: deque[bool] = deque(maxlen=_STEPS)
    walls = switches = 0
    while True:
        direction, longest = newton_step(inverse_hessian, gradient, state.frame.limits())
        slope = float(direction @ gradient)
        if not slope < 0:
            return Outcome.CONVERGED
        length, value, blocked = yield from line_search(state, direction, slope, longest)
        step, drop = length * direction, state.value - value
        if length > 0:
            state.advance(step, value)
        walls = walls + 1 if blocked else 0
        if walls >= PATIENCE or (blocked and length == 0):
            return Outcome.BLOCKED
        clear = CLEAR * state.dimension * state.noise
        if drop <= SIGNIFICANT * state.noise or CLEAR * drop < -slope * length:
            return Outcome.CONVERGED if -slope < clear else Outcome.STALLED
        yield None
        previous, gradient = gradient, (yield from measure_gradient(state, inverse_hessian))
        bends.append(drop > clear and bend(drop, step, previous, gradient) > _BEND)
        switches += began_sparse and _switched(state, previous, gradient)
        if switches == 2 or sum(bends) >= _BENDS:
            state.sparse = bool(switches)
            return Outcome.KINKED
        change = gradient - previous
        if step @ change > drop / CLEAR:
            unexplored = secant_update(unexplored, step, change, weight=0.0)
            learnt = secant_update(learnt, step, change)
            scale = step @ change / (change @ initial @ change)
            state.inverse_hessian = inverse_hessian = scale * unexplored + learnt


def _first_multiple(state: State, gradient: np.ndarray) -> float:
    """A long step, or Fletcher's if that is alike: to a parabola's vertex at a loss of zero."""
    steepness = max(float(np.linalg.norm(gradient)), TINY)
    long, to_zero = (
        LONG_STEP * state.magnitude * math.sqrt(state.frame.blocks),
        2 * state.value / steepness,
    )
    return (to_zero if long / DECADE < to_zero < long / LONG_STEP else long) / steepness


def measure_gradient(state: State, inverse_hessian: np.ndarray) -> Asking[np.ndarray]:
    """Probe along conjugate directions, where one radius balances curvature and noise for all."""
    low, high = state.frame.limits()
    longest = state.magnitude / DECADE
    shortest = min(state.resolution, longest / DECADE)
    radius = 2 * math.sqrt(state.noise)
    # A coordinate at a bound gets a probe of its own, which can be turned inwards.
    reach = radius * np.sqrt(np.abs(inverse_hessian.diagonal())) + shortest
    free = np.minimum(-low, high) > np.minimum(reach, longest)
    probes = np.diag(np.where(high >= -low, reach, -reach))
    if free.any():
        probes[np.ix_(free, free)] = radius * square_root(inverse_hessian[np.ix_(free, free)])
    lengths = np.linalg.norm(probes, axis=1, keepdims=True)
    probes = (probes * (lengths.clip(shortest, longest) / lengths)).clip(low, high)
    # Part of a gradient and a step are worth more than a whole gradient alone.
    remaining = state.objective.remaining
    count = len(probes) if remaining > len(probes) else max(1, remaining - 2)
    changes = np.zeros(len(probes))
    changes[:count] = yield from state.changes(probes[:count])
    try:
        return np.linalg.solve(probes, changes)
    except np.linalg.LinAlgError:
        return np.linalg.lstsq(probes, changes, rcond=None)[0]


def newton_step(
    inverse_hessian: np.ndarray, gradient: np.ndarray, limits: np.ndarray
) -> tuple[np.ndarray, float]:
    """The quadratic model's minimum within the limits, and its largest multiple within them."""
    low, high = limits
    step = -inverse_hessian @ gradient
    if ((step < low) | (step > high)).any():
        # geoopt requires SciPy, but does not pay for importing this part.
        from scipy.optimize import lsq_linear

        # With H⁻¹ = RᵀR, the model is |R⁻ᵀ(s − step)|²/2. Unit columns suit the solver's tolerance.
        whitening = np.linalg.inv(square_root(inverse_hessian)).T
        goal = whitening @ step
        size = np.linalg.norm(goal)
        units = size / np.linalg.norm(whitening, axis=0)
        fit = lsq_linear(whitening * units / size, goal / size, limits / units, "bvls", EPSILON)
        step = (units * fit.x).clip(low, high)
    moving = step != 0
    room = np.where(step > 0, high, low)[moving] / step[moving]
    return step, float(room.min(initial=math.inf))


def bend(drop: float, step: np.ndarray, before: np.ndarray, after: np.ndarray) -> float:
    """The error of the trapezoid rule over a step: 0 on a parabola, up to ½ across a kink."""
    error = abs(drop + float((before + after) @ step) / 2)
    return error / max(abs(float((after - before) @ step)), TINY)


def _idle(state: State, gradient: np.ndarray) -> np.ndarray:
    """Which slopes are zero, to half the digits that a difference has."""
    share = math.sqrt(math.sqrt(state.objective.space.rounding))
    return np.abs(gradient) <= share * np.abs(gradient).max()


def _switched(state: State, before: np.ndarray, after: np.ndarray) -> bool:
    """Whether the loss now ignores coordinates that mattered, and heeds some that did not."""
    return all(
        (_idle(state, one) & (np.abs(other) > _MATTERS * np.abs(other).max())).any()
        for one, other in ((before, after), (after, before))
    )
