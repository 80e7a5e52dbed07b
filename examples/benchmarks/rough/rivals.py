"""Two searches from pairs of opposite probes, in the charts that this package uses."""

from collections.abc import Callable, Iterable

import torch
from torch import Tensor

from ..methods.finetune import Stepper, on_mean_loss
from ..methods.spsa import Chart
from ..problems.base import Task


class PairedSearch(torch.optim.Optimizer):
    """Measures at ±radius along some directions, and moves by a weighted sum of them."""

    pairs: int

    def __init__(self, parameters: Iterable[Tensor], lr: float, radius: float, seed: int) -> None:
        super().__init__(parameters, {"lr": lr})
        self.radius = radius
        self.generator = torch.Generator().manual_seed(seed)
        self.charts = [Chart(parameter) for parameter in self.param_groups[0]["params"]]

    def directions(self, normal: Tensor) -> Tensor:
        raise NotImplementedError

    def weights(self, ahead: Tensor, behind: Tensor) -> Tensor:
        raise NotImplementedError

    @torch.no_grad()
    def step(self, closure: Callable[[], Tensor]) -> None:
        directions = {chart: self.directions(self._draw(chart)) for chart in self.charts}

        def loss_at(pair: int, distance: float) -> float:
            for chart, drawn in directions.items():
                chart.place(distance * drawn[pair])
            return float(closure())

        try:
            sides = (self.radius, -self.radius)
            losses = [[loss_at(pair, side) for side in sides] for pair in range(self.pairs)]
            weights = -self.param_groups[0]["lr"] * self.weights(*torch.tensor(losses).T)
            for chart, drawn in directions.items():
                chart.centre = chart.move(chart.centre, drawn.movedim(0, -1) @ weights.to(drawn))
        finally:
            # The budget may end a step between its probes.
            for chart in self.charts:
                chart.parameter.copy_(chart.centre)

    def _draw(self, chart: Chart) -> Tensor:
        shape, dtype = (self.pairs, *chart.shape), chart.centre.real.dtype
        return torch.randn(shape, generator=self.generator, dtype=dtype)


class RandomSearch(PairedSearch):
    """Augmented random search (Mania et al., 2018), with every direction kept."""

    pairs = 4

    def directions(self, normal: Tensor) -> Tensor:
        return normal

    def weights(self, ahead: Tensor, behind: Tensor) -> Tensor:
        spread = torch.cat([ahead, behind]).std(correction=0)
        return (ahead - behind) / (self.pairs * spread.clamp_min(1e-30))


class SPSA(PairedSearch):
    """Simultaneous perturbation (Spall, 1992), at a fixed radius."""

    pairs = 1

    def directions(self, normal: Tensor) -> Tensor:
        return normal.sign()

    def weights(self, ahead: Tensor, behind: Tensor) -> Tensor:
        return (ahead - behind) / (2 * self.radius)


RIVALS = {"random_search": RandomSearch, "spsa": SPSA}


def rival(name: str, radius: float, task: Task, seed: int, rate: float) -> Stepper:
    return on_mean_loss(RIVALS[name](task.parameters, rate, radius, seed))
