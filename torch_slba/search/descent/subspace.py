"""Steepest descent within random subspaces, where a whole gradient costs too much."""

import math
from collections.abc import Iterator

import numpy as np

from torch_slba.search.constants import LONG_STEP, PATIENCE, SIGNIFICANT
from torch_slba.search.descent.line_search import line_search
from torch_slba.search.descent.state import Outcome, State
from torch_slba.search.objective import Asking

# With this many probes, the line search is a sixth of the cost, and a batch is still small.
_PROBES = 16


def subspace_descent(state: State) -> Asking[Outcome]:
    """Search along the gradient's part in a few random directions, pausing after each line."""
    state.window = PATIENCE + state.dimension // _PROBES
    length, failures = LONG_STEP * state.magnitude, 0
    radius = 2 * math.sqrt(state.noise * state.inverse_curvature)
    basis = _directions(state.dimension, state.rng)
    while failures < PATIENCE:
        count = min(_PROBES, max(1, state.objective.remaining - PATIENCE))
        directions = np.array([next(basis) for _ in range(count)])
        radius = max(radius, state.resolution * math.sqrt(state.dimension))
        slopes = (yield from state.changes(radius * directions)) / radius
        failures += 1
        if (steepness := float(np.linalg.norm(slopes))) > 0:
            direction = -length / steepness * slopes @ directions
            multiple, value, _ = yield from line_search(state, direction, -length * steepness)
            if state.value - value > SIGNIFICANT * state.noise:
                length, failures = multiple * length, 0
                radius = 2 * math.sqrt(state.noise * length / steepness)
                state.advance(multiple * direction, value)
        yield None
    return Outcome.STALLED


def _directions(n: int, rng: np.random.Generator) -> Iterator[np.ndarray]:
    """One orthonormal basis after another, without a matrix: Hartley's, with random signs.

    Independent directions would go over the same ground again before they had covered the rest.
    """
    angles = 2 * math.pi / n * np.arange(n)
    wave = (np.cos(angles) + np.sin(angles)) / math.sqrt(n)
    while True:
        signs = rng.choice([-1, 1], n)
        for frequency in rng.permutation(n):
            yield signs * wave[frequency * np.arange(n) % n]
