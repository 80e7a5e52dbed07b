"""The methods. Each returns its optimizer, and a function that takes one step."""

from collections.abc import Callable

import geoopt
import torch

import torch_slba

from ..methods import finetune
from ..methods.finetune import Stepper
from .peers.aim_zo import AIMZO
from .peers.base import Peer
from .peers.fzoo import FZOO
from .peers.grzo import GRZO
from .peers.mezo import MeZO
from .peers.zo_muon import ZOMuon
from .task import Task

Method = Callable[[Task, int, float | None], Stepper]


def layerwise(task: Task, seed: int, rate: None) -> Stepper:
    optimizer = torch_slba.LayerwiseSLBA(task.model, seed=seed)
    return optimizer, lambda closure: optimizer.step(closure)


def untrained(task: Task, seed: int, rate: None) -> Stepper:
    """For a run of no passes, which gives the loss at the start."""
    optimizer = torch.optim.SGD(task.parameters)
    return optimizer, optimizer.step


def peer(optimizer_class: type[Peer]) -> Method:
    def build(task: Task, seed: int, rate: float) -> Stepper:
        optimizer = optimizer_class(task.model, rate, seed)
        return optimizer, lambda closure: optimizer.step(closure)

    return build


def on_mean_loss(name: str) -> Method:
    """A method of the main benchmark, which reads one loss for the whole batch."""

    def build(task: Task, seed: int, rate: float | None) -> Stepper:
        optimizer, step = finetune.METHODS[name](task.parameters, seed, rate)
        return optimizer, lambda closure: step(lambda: closure().mean())

    return build


def mezo(task: Task, seed: int, rate: float) -> Stepper:
    """On a manifold, the same estimator in its charts."""
    curved = any(isinstance(weight, geoopt.ManifoldParameter) for weight in task.parameters)
    return (on_mean_loss("spsa") if curved else peer(MeZO))(task, seed, rate)


METHODS: dict[str, Method] = {
    "untrained": untrained,
    "layerwise": layerwise,
    "mezo": mezo,
    "fzoo": peer(FZOO),
    "grzo": peer(GRZO),
    "aim_zo": peer(AIMZO),
    "zo_muon": peer(ZOMuon),
    "adaptive": on_mean_loss("adaptive"),
    "backprop": on_mean_loss("backprop"),
}
