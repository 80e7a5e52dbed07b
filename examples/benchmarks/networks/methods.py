"""The methods. Each returns its optimizer, and a function that takes one step."""

import torch_slba

from ..methods import finetune
from ..methods.finetune import Stepper
from .task import Task


def layerwise(task: Task, seed: int, rate: None) -> Stepper:
    optimizer = torch_slba.LayerwiseSLBA(task.model, seed=seed)
    return optimizer, optimizer.step


def on_mean_loss(name: str):
    """A method of the main benchmark, which reads one loss for the whole batch."""

    def build(task: Task, seed: int, rate: float | None) -> Stepper:
        optimizer, step = finetune.METHODS[name](task.parameters, seed, rate)
        return optimizer, lambda closure: step(lambda: closure().mean())

    return build


METHODS = {
    "layerwise": layerwise,
    "mezo": on_mean_loss("spsa"),
    "adaptive": on_mean_loss("adaptive"),
    "backprop": on_mean_loss("backprop"),
}
