"""Solvers for one step of the paper's random ODE, du/ds = cos(θ) b₁'(s) − sin(θ) b₂'(s)."""

from collections.abc import Callable, Sequence
from typing import Any, Protocol

import numpy as np

from torch_slba.arrays import Array
from torch_slba.dither.mcshane import McShanePath

#: Arrays or tensors. The first holds the weights of the dither's four vectors, shaped
#: (groups, chains, 4); in the normal chart there is no other unknown.
State = list[Any]


class System(Protocol):
    """What a solver may ask of the problem."""

    def measure(self, state: State) -> Array:
        """The angle θ at this state, shaped (groups, chains)."""

    def response(self, state: State, weights: Array, duration: float) -> State:
        """The state's change, to first order, when the weights change by this much."""


def solve_hold(system: System, state: State, paths: Sequence[McShanePath], substeps: int) -> State:
    """Measure at equally spaced s, hold each value, and follow the dither's polygon.

    One evaluation a substep. The paths must be widened for a polygon of ``substeps`` vertices.
    """
    vertices = np.array([[p.position(j / substeps) for p in paths] for j in range(substeps + 1)])
    for edge in np.diff(vertices, axis=0):
        weights = _modulate(system.measure(state), edge)
        state = _follow_edge(system, state, weights, 1 / substeps)
    return state


def solve_rk4(system: System, state: State, paths: Sequence[McShanePath], substeps: int) -> State:
    """The classical Runge–Kutta method on the ODE as written: order 4, 4 evaluations a substep."""

    def rate(s: float, state: State) -> State:
        velocity = np.array([path.velocity(s) for path in paths])
        return system.response(state, _modulate(system.measure(state), velocity), 1.0)

    for substep in range(substeps):
        state = _runge_kutta(rate, state, substep / substeps, 1 / substeps)
    return state


def _modulate(angle: Array, dither: Array) -> Array:
    """Turn (U¹, U²) of each group into weights of the four vectors, swapped where signs differ."""
    cosine, sine = np.cos(angle)[..., None], np.sin(angle)[..., None]
    return np.concatenate([cosine * dither[:, None], -sine * dither[:, None, ::-1]], axis=-1)


def _follow_edge(system: System, state: State, weights: Array, duration: float) -> State:
    if len(state) == 1:
        return [state[0] + weights]
    # A frame turns along the edge. Following it costs no evaluation of the loss.
    return _runge_kutta(lambda _, stage: system.response(stage, weights, duration), state, 0, 1)


def _runge_kutta(rate: Callable[[float, State], State], state: State, s: float, h: float) -> State:
    def advanced(slopes: State, length: float) -> State:
        return [value + length * slope for value, slope in zip(state, slopes, strict=True)]

    k1 = rate(s, state)
    k2 = rate(s + h / 2, advanced(k1, h / 2))
    k3 = rate(s + h / 2, advanced(k2, h / 2))
    k4 = rate(s + h, advanced(k3, h))
    return advanced([a + 2 * (b + c) + d for a, b, c, d in zip(k1, k2, k3, k4, strict=True)], h / 6)
