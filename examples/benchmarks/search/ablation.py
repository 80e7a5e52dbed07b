"""Each part of minimize switched off, by patching the package for the length of a run."""

import math
from collections.abc import Callable
from functools import partial
from unittest.mock import patch

import geoopt
import numpy as np
import torch

from torch_slba import AdaptiveSLBA
from torch_slba.manifolds import Box
from torch_slba.search import starts, strategy
from torch_slba.search.descent import descent, sparse
from torch_slba.search.descent.state import Outcome
from torch_slba.search.objective import loss_at

from .methods import Counted, minimize
from .problems import Problem


def answer(value=None):
    """A part that asks for no loss."""

    def part(*_, **__):
        return value
        yield

    return part


def keep_point(objective, point, value, noise):
    return answer((point, value))()


def every_block(self, move):
    changes = yield from self._probe(move, np.eye(self._blocks))
    return dict(enumerate(changes))


def without_start(kind: starts.Kind):
    class Starts(starts.Starts):
        def __init__(self, *arguments):
            super().__init__(*arguments)
            self._spent[kind] = math.inf

    return [(strategy, "Starts", Starts)]


class AnnealedStarts(starts.Starts):
    """In place of each kick, a chain of AdaptiveSLBA leaves the leader and cools twentyfold."""

    def __init__(self, problem: Problem, loss: Counted, *arguments) -> None:
        super().__init__(*arguments)
        self._problem, self._loss = problem, loss

    def propose(self, leader):
        proposal = super().propose(leader)
        batch = next(proposal)
        if self._kind is starts.Kind.KICK:
            point = self._anneal(leader)
            return starts.Start(point, (yield from loss_at(point)))
        try:
            while True:
                batch = proposal.send((yield batch))
        except StopIteration as end:
            return end.value

    def _anneal(self, leader):
        problem, objective, (factor,) = self._problem, self._objective, self._space.factors
        manifold = Box(*np.transpose(problem.bounds)) if problem.bounds else problem.start.manifold
        point = geoopt.ManifoldParameter(leader.point[0].clone(), manifold=manifold)
        unit = float(factor.units.max()) if problem.bounds else factor.coordinates**-0.5
        optimizer = AdaptiveSLBA([point], lr=0.3 * unit, seed=int(self._rng.integers(2**31)))

        def closure():
            value = self._loss(point.data.numpy() if problem.bounds else point.data)
            objective.record([point.data[None]], np.array([value]))
            return value

        # By equipartition, a chain at 2·spread/n wanders anywhere. The kick's size sets the share.
        temperature = self._kick**2 / 0.3 * 2 * self.spread(leader) / self._space.size
        steps = min(10 + 3 * self._space.size // 2, objective.remaining // 40)
        for progress in torch.linspace(0, 1, steps).tolist():
            optimizer.param_groups[0]["kappa"] = 20 ** (progress**2) / (2 * temperature)
            optimizer.step(closure)
        return [point.data.clone().as_subclass(torch.Tensor)]


def patched(patches: list[tuple], problem: Problem, loss: Counted, seed: int) -> None:
    if not patches:
        return minimize(problem, loss, seed)
    with patch.object(*patches[0]):
        patched(patches[1:], problem, loss, seed)


def with_chains(problem: Problem, loss: Counted, seed: int) -> None:
    patched([(strategy, "Starts", partial(AnnealedStarts, problem, loss))], problem, loss, seed)


def variant(patches: list[tuple], *kinds: str) -> tuple[Callable, tuple[str, ...]]:
    return partial(patched, patches), kinds


STALL = answer(Outcome.STALLED)
#: Each variant, and the kinds of problem on which its part has work to do.
VARIANTS = {
    "No BFGS": variant([(descent.Descent, "_follow_gradients", STALL)], "bbob", "fits", "faces"),
    "No Shor's method": variant([(descent.Shor, "run", STALL)], "bbob", "manifolds", "packings"),
    "No sparse gradients": variant(
        [
            (sparse.SparseGradients, "_find_pair", answer()),
            (sparse.SparseGradients, "_bisect", every_block),
        ],
        "manifolds",
        "packings",
    ),
    "No averaging": variant([(descent.Averaging, "run", STALL)], "noisy"),
    "No local CMA-ES": variant(
        [(descent.Descent, "_do_without_slopes", answer())], "bbob", "walls", "stepped"
    ),
    "No random subspaces": variant([(descent, "subspace_descent", STALL)], "wide"),
    "No units": variant(
        [(strategy, "choose_units", answer()), (strategy, "scan_axes", keep_point)], "bbob", "fits"
    ),
    "No kicks": variant(without_start(starts.Kind.KICK), "bbob", "fits", "manifolds"),
    "No restarts": variant(without_start(starts.Kind.RESTART), "bbob", "fits", "manifolds"),
    "No wide CMA-ES": variant(without_start(starts.Kind.POPULATION), "bbob", "manifolds"),
    "No mirrors": variant(without_start(starts.Kind.MIRROR), "manifolds"),
    "SLBA chains for kicks": (with_chains, ("bbob", "manifolds")),
}
