"""The weights with the lowest held-out loss, which a run ends with."""

import math
from dataclasses import dataclass, field

import torch
from torch import Tensor


@dataclass
class Best:
    """Its fields are saved by name."""

    loss: float = math.inf
    steps: int = 0
    #: On the host, since the device may have no room for a second copy.
    values: list[Tensor] = field(default_factory=list)
    #: The steps and the part of the run at which the held-out loss was last measured.
    checked: tuple[int, int] = (-1, -1)

    def offer(self, loss: float, steps: int, part: int, parameters: list[Tensor]) -> None:
        if loss < self.loss:
            values = [parameter.detach().to("cpu", copy=True) for parameter in parameters]
            self.loss, self.steps, self.values = loss, steps, values
        self.checked = steps, part

    @torch.no_grad()
    def write_to(self, parameters: list[Tensor]) -> None:
        for parameter, value in zip(parameters, self.values, strict=False):
            parameter.copy_(value)
