"""Small tasks for the plain dither. Each is hard in its own way."""

from functools import partial

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from ..problems import synthetic
from ..problems.base import Task
from ..rough import networks, simulators
from .problem import Problem


def many_classes(seed: int, examples: int) -> Task:
    """Noise widens the losses' spread, and a wider spread lengthens the steps."""
    torch.manual_seed(seed)
    model = nn.Sequential(nn.Linear(32, 128), nn.ReLU(), nn.Linear(128, 50))
    mixing = torch.randn(32, 50)

    def draw(count: int, generator: torch.Generator) -> synthetic.Batch:
        inputs = torch.randn(count, 32, generator=generator)
        return inputs, (inputs @ mixing).argmax(1)

    return synthetic.classification(model, draw, examples, seed)


def shared_offset(seed: int) -> Task:
    """A wide layer's outputs are off alike for all examples, whose losses have a wide spread."""
    torch.manual_seed(seed)
    model, offset = nn.Linear(64, 1000), torch.randn(1000)
    teacher = nn.Linear(64, 1000).requires_grad_(False)
    model.load_state_dict(teacher.state_dict())

    def draw(count: int, generator: torch.Generator) -> synthetic.Batch:
        inputs = torch.randn(count, 64, generator=generator) + 0.3
        return inputs, torch.arange(count) % 2 * 20 - 10.0

    def losses(inputs: Tensor, constants: Tensor) -> Tensor:
        return (
            F.mse_loss(model(inputs), teacher(inputs) + offset, reduction="none").mean(1)
            + constants
        )

    return synthetic.task_of(model, draw, losses, lambda *_: 0.0, 32, seed)


def tiny_weights(seed: int) -> Task:
    task = synthetic.largest_input(seed)
    for parameter in task.parameters:
        nn.init.uniform_(parameter, -1e-3, 1e-3)
    return task


PROBLEMS = {
    "tree": Problem(synthetic.tree, 120),
    "short_copy": Problem(partial(synthetic.copy, symbols=2, delay=5, width=24), 80),
    "outliers": Problem(partial(synthetic.largest_input, outlier_share=5e-4), 60),
    "batch_of_1": Problem(partial(many_classes, examples=1), 150, decays=False),
    "many_classes": Problem(partial(many_classes, examples=32), 150, decays=False),
    "shared_offset": Problem(shared_offset, 60),
    "sign": Problem(partial(networks.signs, 1), 60),
    "pendulum": Problem(simulators.pendulum, 100),
    "diversity": Problem(networks.diversity, 50),
    "tiny_weights": Problem(tiny_weights, 60),
}
