"""Losses that are estimated from shots, so that every call has noise of its own."""

from collections.abc import Callable
from itertools import repeat

import geoopt
import numpy as np
import torch
from scipy.stats import unitary_group
from torch import nn

from torch_slba.manifolds import Unitary

from ..problems.base import Task
from ..search.problems import quantum_circuit

#: The lowest eigenvalue of the circuit's Ising chain.
GROUND_ENERGY = -4.758770483


def from_shots(
    point: nn.Parameter, estimate: Callable[[np.ndarray], float], error: Callable[..., float]
) -> Task:
    """The loss to judge by is the exact ``error``. There is no score."""

    def closure() -> torch.Tensor:
        return torch.tensor(estimate(point.detach().numpy()), dtype=torch.float64)

    def evaluate() -> tuple[float, None]:
        return error(point.detach().numpy()), None

    return Task(nn.ParameterList([point]), repeat(closure), evaluate)


def gate(seed: int, size: int = 4, shots: int = 200) -> Task:
    """Match a random gate on two qubits, from the identity. The error is 1 − fidelity."""
    random = np.random.default_rng(seed)
    target = unitary_group.rvs(size, random_state=random)

    def error(matrix: np.ndarray) -> float:
        return max(1 - abs(np.vdot(target, matrix) / size) ** 2, 0.0)

    start = geoopt.ManifoldParameter(torch.eye(size, dtype=torch.complex128), manifold=Unitary())
    return from_shots(start, lambda matrix: random.binomial(shots, error(matrix)) / shots, error)


def circuit(seed: int) -> Task:
    """The 12 angles of `minimize`'s circuit. The error is the energy above the ground state's."""
    problem = quantum_circuit(np.random.default_rng(seed))
    angles = nn.Parameter(torch.from_numpy(problem.start))
    return from_shots(angles, problem.loss, lambda point: problem.mean(point) - GROUND_ENERGY)
