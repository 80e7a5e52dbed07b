"""Networks with steps, and losses with terms of no example. Adam gets a surrogate gradient."""

from collections.abc import Iterator
from copy import deepcopy
from functools import cache, partial
from itertools import pairwise

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from examples.digits_task import Digits, evaluate
from examples.spiking import SpikingNetwork

from ..problems.base import Task
from ..problems.digits import cached_split, classification
from ..store import Run
from ..study import Study
from ..suite import Options
from ..training import measure_training, prepare_task


def with_surrogate(step: Tensor, smooth: Tensor) -> Tensor:
    """The step's values, and under backpropagation the smooth function's slope."""
    return step + (smooth - smooth.detach()) if torch.is_grad_enabled() else step


class Sign(nn.Module):
    def forward(self, x: Tensor) -> Tensor:
        return with_surrogate(x.sign(), x.clamp(-1, 1))


def signs(hidden_layers: int, seed: int) -> Task:
    torch.manual_seed(seed)
    hidden = (part for _ in range(hidden_layers) for part in (nn.Linear(64, 64), Sign()))
    return classification(nn.Sequential(*hidden, nn.Linear(64, 10)), *cached_split(), seed)


def spiking(seed: int) -> Task:
    torch.manual_seed(seed)
    model = SpikingNetwork(
        lambda excess: with_surrogate((excess > 0).float(), F.sigmoid(4 * excess))
    )
    return classification(model, *cached_split(), seed)


def binary_convolutions(seed: int) -> Task:
    torch.manual_seed(seed)
    model = nn.Sequential(
        nn.Unflatten(1, (1, 8, 8)),
        nn.Conv2d(1, 8, 3, padding=1),
        Sign(),
        nn.Conv2d(8, 16, 3, stride=2, padding=1),
        Sign(),
        nn.Flatten(),
        nn.Linear(256, 10),
    )
    return classification(model, *cached_split(), seed)


@cache
def normed_network() -> nn.Sequential:
    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(0)
        blocks = [(nn.Linear(*sizes), nn.LayerNorm(64), nn.ReLU()) for sizes in pairwise([64] * 3)]
        network = nn.Sequential(*blocks[0], *blocks[1], nn.Linear(64, 10))
    optimizer = torch.optim.Adam(network.parameters(), 0.003)
    for _, (images, labels) in zip(range(300), cached_split()[0].batches(), strict=False):
        F.cross_entropy(network(images), labels).backward()
        optimizer.step()
        optimizer.zero_grad()
    return network


def diversity(seed: int) -> Task:
    """The norms adapt to stained digits with no labels, by the loss of Liang et al. (2020).

    The held-out loss is the error rate, so that Adam's rate is chosen by the task's own measure.
    """
    model, (_, clean) = deepcopy(normed_network()).requires_grad_(False), cached_split()
    for norm in (model[1], model[4]):
        norm.requires_grad_()
    stain = torch.rand(64, generator=torch.Generator().manual_seed(seed))
    stained = Digits(0.5 * clean.images + 0.6 * stain, clean.labels)

    def losses(images: Tensor) -> Tensor:
        logits = model(images)
        chances = logits.softmax(1)
        shares = chances.mean(0)
        return -(chances * logits.log_softmax(1)).sum(1) + (shares * shares.log()).sum()

    def scored() -> tuple[float, float]:
        accuracy = evaluate(model, stained)[1]
        return 1 - accuracy, accuracy

    return Task(model, (partial(losses, x) for x, _ in stained.batches(64, seed)), scored)


def contrastive(seed: int) -> Task:
    """Two towers match each digit's upper half to its lower one. The score is among 64."""
    torch.manual_seed(seed)
    towers = [nn.Sequential(nn.Linear(32, 64), nn.ReLU(), nn.Linear(64, 16)) for _ in range(2)]
    training, held_out = cached_split()

    def scores(images: Tensor) -> Tensor:
        upper, lower = (F.normalize(t(x)) for t, x in zip(towers, images.chunk(2, 1), strict=True))
        return 10 * upper @ lower.T

    def losses(images: Tensor) -> Tensor:
        return F.cross_entropy(scores(images), torch.arange(len(images)), reduction="none")

    @torch.no_grad()
    def scored() -> tuple[float, float]:
        batches = held_out.images[:448].split(64)
        hits = torch.cat([scores(x).argmax(1) == torch.arange(64) for x in batches])
        return float(torch.cat([*map(losses, batches)]).mean()), float(hits.float().mean())

    closures = (partial(losses, x) for x, _ in training.batches(64, seed))
    return Task(nn.ModuleList(towers), closures, scored)


def penalty(seed: int) -> Task:
    """The held-out loss includes the penalty, which is part L2 and part L1."""
    torch.manual_seed(seed)
    model = nn.Sequential(nn.Linear(64, 32), nn.ReLU(), nn.Linear(32, 10))
    training, held_out = cached_split()

    def losses(images: Tensor, labels: Tensor) -> Tensor:
        weights = torch.cat([model[0].weight.flatten(), model[2].weight.flatten()])
        size = 3e-3 * weights.square().sum() + 3e-4 * weights.abs().sum()
        return F.cross_entropy(model(images), labels, reduction="none") + size

    @torch.no_grad()
    def scored() -> tuple[float, float]:
        return float(losses(held_out.images, held_out.labels).mean()), evaluate(model, held_out)[1]

    return Task(model, (partial(losses, *batch) for batch in training.batches(64, seed)), scored)


#: Each task and its steps.
TASKS = {
    "sign": (partial(signs, 1), 300),
    "two_signs": (partial(signs, 2), 300),
    "spiking": (spiking, 300),
    "binary_convolutions": (binary_convolutions, 300),
    "diversity": (diversity, 50),
    "contrastive": (contrastive, 200),
    "penalty": (penalty, 300),
}


def studies(options: Options) -> Iterator[Study]:
    for name, (build, steps) in TASKS.items():
        measure, prepare = (
            partial(measure_training, build, unit="steps"),
            partial(prepare_task, build),
        )
        for method, rate in {"adam": 0.01, "layerwise": None}.items():
            run = Run("rough", name, method, options.steps or steps, rate=rate)
            yield Study(run, options.seeds or 3, measure, ratio=2, prepare=prepare)
