"""Methods for fine-tuning. Each returns its optimizer, and a function that takes one step."""

import inspect
from collections.abc import Callable

import geoopt
import torch
from torch import nn

import torch_slba

from ..problems.base import Closure
from .mezo import mezo_optimizer
from .spsa import Chart, RiemannianSPSA

Stepper = tuple[torch.optim.Optimizer, Callable[[Closure], object]]

# The value of the MeZO paper.
DIFFERENCE_RADIUS = 1e-3


def adaptive(parameters: list[nn.Parameter], seed: int, rate: float | None) -> Stepper:
    """``rate`` multiplies the default ``lr``."""
    default = inspect.signature(torch_slba.AdaptiveSLBA).parameters["lr"].default
    settings = {} if rate is None else {"lr": rate * default}
    optimizer = torch_slba.AdaptiveSLBA(parameters, seed=seed, **settings)
    return optimizer, lambda closure: optimizer.step(closure)


def spsa(parameters: list[nn.Parameter], seed: int, rate: float) -> Stepper:
    optimizer = RiemannianSPSA(parameters, rate, DIFFERENCE_RADIUS, seed)
    return optimizer, lambda closure: optimizer.step(closure)


def mezo(parameters: list[nn.Parameter], seed: int, rate: float) -> Stepper:
    """It knows no manifolds, so it tunes a rotation by its Cayley coordinates, as OFT does."""
    charts = [Chart(parameter) for parameter in parameters]
    starts = [parameter.data.clone() for parameter in parameters]
    coordinates = [torch.zeros(chart.shape, requires_grad=True) for chart in charts]
    optimizer = mezo_optimizer(coordinates, rate, DIFFERENCE_RADIUS)

    @torch.no_grad()
    def place() -> None:
        for parameter, chart, start, offset in zip(
            parameters, charts, starts, coordinates, strict=True
        ):
            parameter.copy_(chart.move(start, offset))

    def step(closure: Closure) -> None:
        @torch.no_grad()
        def placed_loss(backward: bool = False) -> torch.Tensor:
            place()
            return closure()

        optimizer.step(placed_loss)
        place()

    return optimizer, step


def backprop(parameters: list[nn.Parameter], seed: int, rate: float) -> Stepper:
    optimizer = geoopt.optim.RiemannianAdam(parameters, lr=rate, stabilize=10)

    def step(closure: Closure) -> None:
        optimizer.zero_grad()
        closure().backward()
        optimizer.step()

    return optimizer, step


METHODS = {"adaptive": adaptive, "spsa": spsa, "mezo": mezo, "backprop": backprop}
