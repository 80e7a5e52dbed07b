"""The problems. Each seed gives another instance and another start."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import reduce
from typing import Any

import geoopt
import numpy as np
import torch
from scipy.optimize import rosen
from scipy.stats import ortho_group

from ..problems import base, many_minima


@dataclass(frozen=True)
class Problem:
    name: str
    loss: Callable[[Any], float]
    start: Any
    budget: int
    #: The loss at which the problem counts as solved.
    target: float
    bounds: list[tuple[float, float]] | None = None
    #: For a random loss, its mean. The point that a method returns is judged by it.
    mean: Callable[[Any], float] | None = None


def bbob(rng: np.random.Generator, dimensions: tuple[int, ...] = (2, 5, 10)) -> Iterator[Problem]:
    """The 24 functions of Hansen, Finck, Ros and Auger, with 1,000 evaluations a dimension."""
    import ioh

    for n in dimensions:
        for number in range(1, 25):
            function = ioh.get_problem(number, int(rng.integers(1, 1000)), n)
            start, target = rng.uniform(-4, 4, n), function.optimum.y + 1e-6
            yield Problem(f"f{number}/{n}", function, start, 1000 * n, target, [(-5, 5)] * n)


_T = np.linspace(0.02, 1, 40)
#: Models in SI units, and their true parameters.
MODELS = {
    "circuit": (lambda r, s, c: r + s / (1 + 1j * 10 ** (1 + 5 * _T) * s * c), [50, 2e4, 3e-9]),
    "decay": (lambda a, tau, b: a * np.exp(-2e-8 * _T / tau) + b, [3e5, 4e-9, 200]),
    "arrhenius": (lambda a, e, b: a * np.exp(-e / (8.314 * (500 + 400 * _T))) + b, [1e9, 4e4, 5e4]),
    "binding": (lambda v, k, h: v / (1 + (k / (1e-5 * _T**2)) ** h), [2e-3, 8e-7, 1.7]),
    "resonance": (
        lambda a, f, q: a / (1 + 1j * q * (3e9 * _T / f - f / (3e9 * _T))),
        [1e-6, 1e9, 5],
    ),
    "diode": (lambda i, v, r: i * np.expm1(0.6 * _T / v) + 0.6 * _T / r, [1e-9, 0.05, 1e6]),
}


def fits(rng: np.random.Generator) -> Iterator[Problem]:
    """Three parameters to round-off, from within a factor of four."""
    for name, (model, truth) in MODELS.items():
        data = model(*truth)

        def misfit(parameters, model=model, data=data):
            with np.errstate(all="ignore"):
                return float(np.mean(np.abs((model(*parameters) - data) / np.abs(data).max()) ** 2))

        yield Problem(name, misfit, truth * 4 ** rng.uniform(-1, 1, 3), 3000, 1e-20)


def bowl_on_faces(rng: np.random.Generator, n: int, condition: float) -> Problem:
    """A turned bowl whose minimum in the unit cube, 0, lies on half of the faces."""
    factor = ortho_group.rvs(n, random_state=rng) * np.geomspace(1, math.sqrt(condition), n)
    lowest, slope = rng.uniform(0.2, 0.8, n), np.zeros(n)
    lowest[: n // 2] = rng.integers(2, size=n // 2)
    slope[: n // 2] = (1 - 2 * lowest[: n // 2]) * rng.uniform(0.5, 3, n // 2)

    def loss(x):
        return float(np.square((x - lowest) @ factor).sum() + slope @ (x - lowest))

    budget = 500 * n**2 // 36
    return Problem(f"faces/{n}/{condition:g}", loss, rng.random(n), budget, 1e-6, [(0, 1)] * n)


def faces(rng: np.random.Generator) -> Iterator[Problem]:
    for n, condition in ((6, 10), (6, 1e4), (20, 100)):
        yield bowl_on_faces(rng, n, condition)


def walls(rng: np.random.Generator) -> Iterator[Problem]:
    """A bowl whose lowest finite point is on the edge of a region of NaN."""
    for n in (3, 6):
        normal = ortho_group.rvs(n, random_state=rng)[0]

        def loss(x, normal=normal):
            return float(np.square(x - 2 * normal).sum()) if x @ normal <= 1 else math.nan

        yield Problem(f"wall/{n}", loss, rng.uniform(-0.4, 0.4, n), 1000 * n, 1 + 1e-4)


def quantum_circuit(rng: np.random.Generator) -> Problem:
    """Three layers of rotations on four qubits, for an Ising chain in a transverse field.

    Each of the two bases gets 100 shots. The ground state's energy is −4.76, and a random one's 0.
    """
    spins = 1 - 2 * (np.arange(16)[:, None] >> np.arange(4) & 1)
    bonds, field = -(spins[:, 1:] * spins[:, :-1]).sum(1), -spins.sum(1)
    entangler = (-1.0) ** ((spins[:, 1:] < 0) & (spins[:, :-1] < 0)).sum(1)
    hadamard = reduce(np.kron, [np.array([[1, 1], [1, -1]]) / math.sqrt(2)] * 4)
    shots = np.random.default_rng(rng.integers(2**32))

    def chances(angles):
        cos, sin = np.cos(angles / 2), np.sin(angles / 2)
        state = np.eye(16)[0]
        for index, turn in enumerate(np.array([[cos, sin], [-sin, cos]]).transpose(2, 0, 1)):
            state = state.reshape(2, 8).T @ turn
            state = state.ravel() * entangler if index in (3, 7) else state.ravel()
        return np.array([state, hadamard @ state]) ** 2

    def energy(shares):
        return float(shares[0] @ bonds + shares[1] @ field)

    def estimate(angles):
        return energy(shots.multinomial(100, chances(angles).clip(0, 1) * (1 - 1e-12)) / 100)

    start = rng.uniform(-math.pi, math.pi, 12)
    return Problem("circuit", estimate, start, 1000, -4.0, mean=lambda x: energy(chances(x)))


def noisy(rng: np.random.Generator) -> Iterator[Problem]:
    yield quantum_circuit(rng)
    noise = np.random.default_rng(rng.integers(2**32))
    for n in (4, 20):
        factor = ortho_group.rvs(n, random_state=rng) * np.geomspace(1, 5, n)

        def bowl(x, factor=factor):
            return float(np.square((x - 1) @ factor).sum())

        def added(x, bowl=bowl):
            return bowl(x) + 0.1 * noise.normal()

        yield Problem(f"added/{n}", added, rng.normal(size=n), 300 * n, 0.01, mean=bowl)

    def relative(x):
        return rosen(x) * (1 + 0.01 * noise.normal())

    yield Problem("relative/3", relative, rng.normal(size=3), 3000, 1e-3, mean=rosen)


def stepped_wells(rng: np.random.Generator, n: int, budget: int) -> Problem:
    """Six Gaussian wells in a cube, rounded to tenths. Solved means inside the deepest."""
    centres, depths = rng.uniform(-4, 4, (6, n)), np.linspace(1, 0.4, 6)
    widths = rng.uniform(0.15, 0.35, 6) * n

    def loss(x):
        return -round(float((depths * np.exp(-np.square(x - centres).sum(1) / widths**2)).max()), 1)

    return Problem(f"stepped/{n}", loss, rng.uniform(-5, 5, n), budget, -0.95, [(-5, 5)] * n)


def stepped(rng: np.random.Generator) -> Iterator[Problem]:
    for n, budget in ((1, 200), (2, 1000), (3, 3000)):
        yield stepped_wells(rng, n, budget)


def on_manifold(rng: np.random.Generator, name: str, budget: int, gap: float) -> Problem:
    problem = many_minima.MANY_MINIMA[name](int(rng.integers(2**32)))
    start = geoopt.ManifoldTensor(problem.start, manifold=problem.manifold)
    return Problem(name, problem.loss, start, budget, problem.optimum + gap * problem.unit)


def packings(rng: np.random.Generator) -> Iterator[Problem]:
    """The largest of many terms, each of which depends on two points."""
    yield on_manifold(rng, "lines_8_in_C2", 5000, 1e-6)
    yield on_manifold(rng, "lines_16_in_C4", 15_000, 0.01)


def manifolds(rng: np.random.Generator) -> Iterator[Problem]:
    """Three of the problems with many minima, and an alignment whose answer is a reflection."""
    yield on_manifold(rng, "many_wells", 5000, 1e-6)
    yield on_manifold(rng, "thomson_37", 15_000, 1e-6)
    yield on_manifold(rng, "lines_12_in_C4", 8000, 0.01)
    goal = base.orthonormal(torch.Generator().manual_seed(int(rng.integers(2**32))), 6, 6)
    goal[:, 0] *= -goal.det().sign()
    start = geoopt.ManifoldTensor(torch.eye(6, dtype=goal.dtype), manifold=geoopt.Stiefel())
    yield Problem("reflection", lambda x: (x - goal).square().sum(), start, 1500, 1e-6)


def wide(rng: np.random.Generator) -> Iterator[Problem]:
    """A bowl with more dimensions than evaluations, whose loss is to be halved."""
    goal = rng.normal(size=2000)
    yield Problem("wide", lambda x: np.square(x - goal).sum(), 0 * goal, 1900, goal @ goal / 2)


def small_budget(rng: np.random.Generator, n: int) -> dict[str, tuple[Callable, np.ndarray]]:
    """Losses whose minimum is 0, each with a start."""
    centre, weights = rng.normal(size=n), np.linspace(1, 5, n)
    factor = ortho_group.rvs(n, random_state=rng) * np.geomspace(1, 10, n)
    return {
        "bowl": (lambda x: weights @ (x - centre) ** 2, np.zeros(n)),
        "turned": (lambda x: np.square((x - centre) @ factor).sum(), rng.normal(size=n)),
        "rosenbrock": (rosen, start := rng.uniform(-2, 2, n)),
        "mirrored": (lambda x: rosen(-x), -start),
        "absolute": (lambda x: weights @ np.abs(x - centre), rng.normal(size=n)),
    }


KINDS = {
    kind.__name__: kind
    for kind in (bbob, fits, faces, walls, noisy, stepped, manifolds, packings, wide)
}
