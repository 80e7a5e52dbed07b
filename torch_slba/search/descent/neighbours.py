"""Polling the neighbours of a point on a stepped loss: the next plateau along each axis.

CMA-ES shrinks all its steps together, until they lie on one plateau. It can then no longer find the
single variable that is one step from its best value.
"""

import itertools
import math

import numpy as np

from torch_slba.search.constants import CLEAR, LONGEST_STEP
from torch_slba.search.descent.frame import Frame
from torch_slba.search.descent.state import State
from torch_slba.search.objective import Asking
from torch_slba.search.space import Point, select

# Halving a step this often finds no plateau, so the loss has a slope along that axis.
_MOST_HALVINGS = 6


def poll_neighbours(state: State) -> Asking[None]:
    """Move to a lower neighbour for as long as there is one."""
    sides = list(itertools.product(range(state.dimension), (1, -1)))
    lengths = np.full(state.dimension, state.magnitude / math.sqrt(CLEAR))
    failures = 0
    for axis, sign in itertools.cycle(sides):
        if failures == len(sides):
            break
        frame = Frame(state.objective.space, state.best[1])
        lowest, lengths[axis] = yield from _next_plateau(state, frame, axis, sign, lengths[axis])
        failures = 0 if lowest[0] < state.best[0] else failures + 1
        state.best = min(state.best, lowest, key=lambda pair: pair[0])
    state.return_to_best()


def _next_plateau(
    state: State, frame: Frame, axis: int, sign: int, length: float
) -> Asking[tuple[tuple[float, Point], float]]:
    """The lowest loss on the way with its point, and a length with which to begin next time.

    A step and its half that give one loss span a plateau, and so have not jumped over another.
    """
    room = min(abs(frame.limits()[int(sign > 0), axis]), LONGEST_STEP * state.magnitude)
    start = state.best[0]
    seen: list[tuple[float, Point]] = []

    def loss_at(length: float) -> Asking[float]:
        batch = frame.points(sign * length * np.eye(1, frame.dimension, axis))
        seen.append((float(state.scaled((yield batch))[0]), select(batch, 0)))
        return seen[-1][0]

    if not (step := min(length, room)) > 0:
        return state.best, length
    loss = yield from loss_at(step)
    for halvings in range(_MOST_HALVINGS):
        longer, loss = loss, (yield from loss_at(step / 2 ** (halvings + 1)))
        if loss == longer:
            break
    length /= 2**halvings
    while step < room and all(loss == start for loss, _ in seen):
        length, step = max(length, step), min(2 * step, room)
        yield from loss_at(step)
    return min(seen, key=lambda pair: pair[0]), length
