"""Two problems on which no default of this package is tuned. Keep it so."""

from copy import deepcopy
from functools import cache

import geoopt
import torch
from torch import Tensor, nn
from torch.nn.functional import cross_entropy

from examples.digits_task import Digits, load_split

from .base import ExactProblem, FinetuneProblem, gaussian, orthonormal
from .digits import classification


def synchronization(seed: int) -> ExactProblem:
    """Recover 100 rotations of R³ from 400 of their ratios (300 dimensions).

    This is the rotation averaging of structure from motion. The graph joins each rotation to
    four others at random, and each starts about 50° from the truth.
    """
    generator = torch.Generator().manual_seed(seed)
    truth = torch.stack([orthonormal(generator, 3, 3) for _ in range(100)])
    truth *= torch.det(truth).sign()[:, None, None]
    first = torch.arange(100).repeat(4)
    second = (first + torch.randint(1, 100, (400,), generator=generator)) % 100
    ratios = truth[first].mT @ truth[second]
    error = 0.4 * gaussian(generator, 100, 3, 3)

    def loss(x: Tensor) -> Tensor:
        misfit = x.index_select(-3, first) @ ratios - x.index_select(-3, second)
        return misfit.square().mean((-3, -2, -1))

    start = truth @ torch.matrix_exp(error - error.mT)
    return ExactProblem(loss, geoopt.Stiefel(), start, optimum=0.0)


def smudged(digits: Digits, generator: torch.Generator) -> Digits:
    """Faint ink on grey, speckled paper."""
    speckles = torch.randn(digits.images.shape, generator=generator)
    return Digits(0.5 * digits.images + 0.4 + 0.1 * speckles, digits.labels)


@cache
def convolutional_task() -> tuple[nn.Module, Digits, Digits]:
    training, held_out = load_split()
    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(0)
        network = nn.Sequential(
            nn.Unflatten(1, (1, 8, 8)),
            nn.Conv2d(1, 8, 3, stride=2, padding=1),
            nn.Tanh(),
            nn.Flatten(),
            nn.Linear(128, 32),
            nn.LayerNorm(32),
            nn.ReLU(),
            nn.Linear(32, 10),
        )
    optimizer = torch.optim.Adam(network.parameters(), lr=0.003)
    for _, (images, labels) in zip(range(600), training.batches(), strict=False):
        optimizer.zero_grad()
        cross_entropy(network(images), labels).backward()
        optimizer.step()
    optimizer.zero_grad()
    generator = torch.Generator().manual_seed(0)
    return network, smudged(training, generator), smudged(held_out, generator)


def plain_weights(seed: int) -> FinetuneProblem:
    """Adapt all 4,602 weights of a convolutional network from clean digits to smudged ones."""
    network, training, held_out = convolutional_task()
    return classification(deepcopy(network), training, held_out, seed, budget=8_000)
