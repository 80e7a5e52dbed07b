"""Classifiers of the digits that are trained on the metric of a batch, which moves in steps."""

from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor, nn

from examples.digits_task import Digits

from ..problems.base import Task
from ..problems.digits import cached_split

#: From the predicted and the true classes to a score between 0 and 1.
Metric = Callable[[Tensor, Tensor], Tensor]


def mean_f1(predicted: Tensor, labels: Tensor) -> Tensor:
    """A class that is neither present nor predicted scores 0."""
    confusion = torch.bincount(10 * labels + predicted, minlength=100).view(10, 10)
    return (2 * confusion.diagonal() / (confusion.sum(0) + confusion.sum(1)).clamp_min(1)).mean()


def accuracy(predicted: Tensor, labels: Tensor) -> Tensor:
    return (predicted == labels).float().mean()


def on_metric(
    model: nn.Module, metric: Metric, training: Digits, held_out: Digits, batch: int, seed: int
) -> Task:
    def loss(images: Tensor, labels: Tensor) -> Tensor:
        return 1 - metric(model(images).argmax(1), labels)

    @torch.no_grad()
    def evaluate() -> tuple[float, float]:
        shortfall = float(loss(held_out.images, held_out.labels))
        return shortfall, 1 - shortfall

    return Task(model, (partial(loss, *rows) for rows in training.batches(batch, seed)), evaluate)


def macro_f1(seed: int) -> Task:
    """A linear classifier, on batches of 128 in which a 9 is a quarter as common as a 0."""
    training, held_out = cached_split()
    chance = torch.rand(len(training.labels), generator=torch.Generator().manual_seed(0))
    kept = chance < 0.25 ** (training.labels / 9)
    torch.manual_seed(seed)
    uneven = Digits(training.images[kept], training.labels[kept])
    return on_metric(nn.Linear(64, 10), mean_f1, uneven, held_out, 128, seed)


def error_rate(seed: int) -> Task:
    """A 64-16-10 tanh network, on batches of 64."""
    torch.manual_seed(seed)
    model = nn.Sequential(nn.Linear(64, 16), nn.Tanh(), nn.Linear(16, 10))
    return on_metric(model, accuracy, *cached_split(), 64, seed)
