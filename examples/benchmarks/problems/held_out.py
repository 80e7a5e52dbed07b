"""No default of this package is tuned on `correlation`. Keep it so.

`plain_weights` is not held out: it has shaped AdaptiveSLBA's rules.
"""

from copy import deepcopy
from functools import cache

import geoopt
import torch
from torch import nn
from torch.nn.functional import cross_entropy, normalize

from examples.digits_task import Digits, load_split

from .base import ExactProblem, FinetuneProblem, gaussian, unit_vectors
from .digits import classification


def correlation(seed: int) -> ExactProblem:
    """Fit a 64×64 correlation matrix of rank 5 with 64 unit vectors (256 dimensions).

    The five factors differ in strength, and the entries are trusted unequally.
    """
    generator = torch.Generator().manual_seed(seed)
    truth = normalize(gaussian(generator, 64, 5) * torch.linspace(1, 0.5, 5))
    observed = truth @ truth.T
    weights = 2 * torch.rand(64, 64, generator=generator, dtype=torch.float64)
    return ExactProblem(
        loss=lambda x: (weights * (x @ x.mT - observed).square()).mean((-2, -1)),
        manifold=geoopt.Sphere(),
        start=unit_vectors(generator, 64, 5),
        optimum=0.0,
    )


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
