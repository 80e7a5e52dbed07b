"""The suite that switches off each rule of AdaptiveSLBA's tuning in turn.

Every rule and seed is one chain of one run. Do not choose defaults on these problems.
"""

import math
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from typing import Any
from unittest import mock

import numpy as np
import torch
from sklearn.datasets import load_wine
from torch import Tensor, nn

from torch_slba import AdaptiveSLBA
from torch_slba.tuning import bounds, progress, radius

from .report.columns import derived
from .store import Result, Run, settings_of
from .study import Study
from .suite import Options, Suite

#: Each rule's module, its name there, and the value or result that switches it off.
RULES: dict[str, tuple[Any, str, Any]] = {
    "Curvature bound": (bounds, "curvature_bound", np.inf),
    "… its warm-up": (bounds, "_FIRST_LENGTH", np.inf),
    "… its over-relaxation": (bounds, "OVER_RELAXATION", 1.0),
    "… its stiffness": (progress, "_STIFFNESS_RATE", 0.0),
    "Move bound": (bounds, "move_bound", np.inf),
    "Batch bound": (bounds, "batch_bound", np.inf),
    "… its decay": (bounds, "_MOVES_BEFORE_DECAY", np.inf),
    "Diffusion bound": (bounds, "diffusion_bound", np.inf),
    "… its progress": (bounds, "_PROGRESS_WEIGHT", 0.0),
    "… its restart": (progress, "data_changed", False),
    "Roughness": (progress, "_roughness", 0.0),
    "Radius: unsteady trace": (radius, "unsteadiness", 1.0),
    "Radius: noise floor": (radius, "noise_floor", 0.0),
    "Radius: stepped loss": (radius, "count_ties", 0),
}

#: From the weights, shaped (chains, size), to each chain's loss.
Loss = Callable[[Tensor], Tensor]
#: The start, the loss of each step, and the loss to judge by, whose least value is near 0.
Problem = tuple[Tensor, Callable[[int], Loss], Loss]


def valley() -> Problem:
    """A quadratic in 30 dimensions, with a condition number of 100."""
    matrix = torch.linalg.qr(torch.randn(30, 30).double()).Q * torch.logspace(-1, 0, 30)

    def loss(x: Tensor) -> Tensor:
        return (x @ matrix).square().sum(1)

    return torch.randn(30).double() / 4, lambda _: loss, loss


def kinks() -> Problem:
    """The largest of 30 absolute residuals, in 8 dimensions."""
    matrix = torch.randn(8, 30).double()

    def loss(x: Tensor) -> Tensor:
        return (x @ matrix).abs().amax(1)

    return torch.randn(8).double() / 4, lambda _: loss, loss


def regression(size: int, distance: float, noise: float, change_at: int = 0) -> Problem:
    """A linear model on batches of 8. Before step ``change_at`` its true weights are zero."""
    truth = distance * torch.randn(size)

    def draw(step: int) -> Loss:
        inputs = torch.randn(size, 8)
        targets = (step >= change_at) * truth @ inputs + noise * torch.randn(8)
        return lambda x: (x @ inputs - targets).square().mean(1)

    return torch.zeros(size), draw, lambda x: (x - truth).square().sum(1)


def wine(kind: str) -> Problem:
    """A new 13-8-3 network on the UCI wine data, as shipped with scikit-learn."""
    features, labels = map(torch.tensor, load_wine(return_X_y=True))
    features = ((features - features.mean(0)) / features.std(0)).float().T

    def loss(x: Tensor, rows: Tensor | slice = slice(None)) -> Tensor:
        hidden = (x[:, :104].view(-1, 8, 13) @ features[:, rows]).tanh()
        logits = x[:, 104:].view(-1, 3, 8) @ hidden
        if kind == "rounded":
            logits = (logits + 8).bfloat16().float()
        right = logits.gather(1, labels[rows].expand(len(x), 1, -1))[:, 0]
        if kind == "errors":
            return (logits.amax(1) > right).float().mean(1) + 1 / len(labels)
        return (logits.logsumexp(1) - right).mean(1)

    def draw(_: int) -> Loss:
        rows = torch.randint(len(labels), (8,)) if kind == "batches" else slice(None, None, 3)
        return lambda x: loss(x, rows)

    return torch.randn(128) / 4, draw, loss if kind == "batches" else draw(0)


def noisy() -> Problem:
    """A quartic bowl in 20 dimensions, with fresh noise in every evaluation."""
    private = torch.Generator().manual_seed(0)

    def loss(x: Tensor) -> Tensor:
        return (x.square() + x**4).sum(1)

    def measure(x: Tensor) -> Tensor:
        return loss(x) + 0.01 * torch.randn(len(x), generator=private)

    return torch.randn(20) / 2, lambda _: measure, loss


PROBLEMS: dict[str, Callable[[], Problem]] = {
    "valley": valley,
    "kinks": kinks,
    "batches": lambda: wine("batches"),
    "regression": lambda: regression(50, distance=0.5, noise=0.05),
    "tuned": lambda: regression(1000, distance=0.005, noise=1.0),
    "changed": lambda: regression(20, distance=1.0, noise=0.3, change_at=200),
    "rounded": lambda: wine("rounded"),
    "errors": lambda: wine("errors"),
    "noisy": noisy,
}
#: These are judged by the steps that it takes to reach this share of the first loss.
TARGETS = {"valley": 1e-6, "kinks": 1e-2, "rounded": 1e-2, "errors": 0.05}


@contextmanager
def switched_off(seeds: int) -> Iterator[None]:
    """The first ``seeds`` chains keep every rule, and each further block of them loses one."""

    def mixed(original: Any, chains: np.ndarray, off: Any) -> Any:
        if callable(original):
            return lambda *arguments: np.where(chains, off, original(*arguments))
        return np.where(chains, off, original)

    blocks = np.arange(len(RULES) + 1).repeat(seeds)
    with ExitStack() as patches:
        for block, (module, name, off) in enumerate(RULES.values(), start=1):
            replacement = mixed(getattr(module, name), blocks == block, off)
            patches.enter_context(mock.patch.object(module, name, replacement))
        yield


def scores(name: str, steps: int, seeds: int) -> Tensor:
    """With all rules and without each: the geometric mean over seeds, at a constant lr."""
    torch.manual_seed(0)
    start, draw, judge = PROBLEMS[name]()
    weights = nn.Parameter(start.repeat((len(RULES) + 1) * seeds, 1))
    optimizer = AdaptiveSLBA([weights], chains=len(weights), seed=0)
    losses = []
    with switched_off(seeds):
        for loss in map(draw, range(steps)):
            losses.append(optimizer.step(partial(loss, weights)))
    if name in TARGETS:
        score = (torch.stack(losses).cummin(0).values > TARGETS[name] * losses[0]).sum(0)
    else:
        score = judge(weights.detach())
    return score.double().log().view(-1, seeds).mean(1).exp()


def measure(seeds: int, run: Run) -> Result:
    return {"scores": scores(run.problem, run.budget, seeds).tolist()}


def studies(options: Options) -> Iterator[Study]:
    steps, seeds = options.steps or 400, options.seeds or 8
    for name in PROBLEMS:
        run = Run("tuner", name, "adaptive", steps, setting=settings_of(seeds=seeds))
        yield Study(run, 1, partial(measure, seeds))


def worth(index: int, result: Result) -> float:
    return result["scores"][index] / (result["scores"][0] or math.nan)


NOTE = "The steps to a target, or the final loss, and then its multiple without each rule."
COLUMNS = {"All rules": derived(lambda result: result["scores"][0])}
COLUMNS |= {rule: derived(partial(worth, index)) for index, rule in enumerate(RULES, 1)}
TUNER = Suite("tuner", "AdaptiveSLBA with each rule switched off", studies, NOTE, COLUMNS)
