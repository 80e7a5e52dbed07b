"""Small networks on the UCI optical digits, in batches of 64."""

from copy import deepcopy
from functools import cache, partial

import torch
from torch import Tensor, nn
from torch.nn.functional import cross_entropy

from examples.digits_task import Digits, evaluate, load_split, pretrained_network
from torch_slba import add_rotations

from ..problems.held_out import convolutional_task
from .task import Task

cached_network = cache(pretrained_network)
cached_split = cache(load_split)


def classification(model: nn.Module, training: Digits, held_out: Digits, seed: int) -> Task:
    def losses(images: Tensor, labels: Tensor) -> Tensor:
        return cross_entropy(model(images), labels, reduction="none")

    closures = (partial(losses, *batch) for batch in training.batches(64, seed))
    return Task(model, closures, partial(evaluate, model, held_out))


def digits(seed: int) -> Task:
    """Two 64×64 rotations adapt a frozen network to digits turned by 30°."""
    model = deepcopy(cached_network())
    add_rotations(model, "all-linear", block_size=64)
    return classification(model, *cached_split(30), seed)


def plain_weights(seed: int) -> Task:
    """All weights of a convolutional network adapt from clean digits to smudged ones."""
    network, training, held_out = convolutional_task()
    return classification(deepcopy(network), training, held_out, seed)


def from_scratch(seed: int) -> Task:
    """A 64-128-64-10 ReLU network learns the digits from a random start."""
    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(seed)
        model = nn.Sequential(
            nn.Linear(64, 128), nn.ReLU(), nn.Linear(128, 64), nn.ReLU(), nn.Linear(64, 10)
        )
    return classification(model, *cached_split(), seed)
