"""Two rotations that adapt a frozen network to turned digits (4,032 dimensions)."""

from copy import deepcopy
from functools import cache, partial

from torch import Tensor, nn
from torch.nn.functional import cross_entropy

from examples.digits_task import Digits, evaluate, load_task

from .base import FinetuneProblem

cached_task = cache(load_task)


def classification(
    model: nn.Module, training: Digits, held_out: Digits, seed: int, budget: int
) -> FinetuneProblem:
    """Train what is not frozen in ``model``, on batches of 64."""

    def loss(images: Tensor, labels: Tensor) -> Tensor:
        return cross_entropy(model(images), labels)

    return FinetuneProblem(
        parameters=[parameter for parameter in model.parameters() if parameter.requires_grad],
        closures=(partial(loss, *batch) for batch in training.batches(64, seed)),
        evaluate=partial(evaluate, model, held_out),
        budget=budget,
    )


def digits(seed: int) -> FinetuneProblem:
    """The seed picks the minibatches. The network and the split never change."""
    model, training, held_out = cached_task()
    return classification(deepcopy(model), training, held_out, seed, budget=12_000)
