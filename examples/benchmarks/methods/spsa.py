"""MeZO's estimator (Malladi et al., 2023) in the charts that this package uses."""

from collections.abc import Callable, Iterable

import torch
from torch import Tensor

from torch_slba.geometry import geometry_for


class Chart:
    """Flat coordinates around a point of one parameter's manifold."""

    def __init__(self, parameter: Tensor) -> None:
        manifold = getattr(parameter, "manifold", None)
        self.geometry = geometry_for(manifold)
        self.flat = manifold is None
        if self.flat:
            self.shape = parameter.shape
        else:
            batch_axes = parameter.ndim - self.geometry.ndim
            count = self.geometry.coordinate_count(parameter.shape[batch_axes:], parameter.dtype)
            self.shape = torch.Size((*parameter.shape[:batch_axes], count))

    def move(self, point: Tensor, coordinates: Tensor) -> Tensor:
        return point + coordinates if self.flat else self.geometry.move(point, coordinates)


class RiemannianSPSA(torch.optim.Optimizer):
    """A central difference along one Gaussian direction: two evaluations a step."""

    def __init__(self, parameters: Iterable[Tensor], lr: float, radius: float, seed: int) -> None:
        super().__init__(parameters, {"lr": lr})
        self.radius = radius
        self.generator = torch.Generator().manual_seed(seed)
        self.parameters = self.param_groups[0]["params"]
        self.charts = [Chart(parameter) for parameter in self.parameters]
        self.points = [parameter.data.clone() for parameter in self.parameters]
        self.steps = 0

    @torch.no_grad()
    def step(self, closure: Callable[[], Tensor]) -> None:
        directions = [
            torch.randn(chart.shape, generator=self.generator, dtype=point.real.dtype)
            for chart, point in zip(self.charts, self.points, strict=True)
        ]

        def go(distance: float) -> list[Tensor]:
            moves = zip(self.charts, self.points, directions, strict=True)
            points = [chart.move(point, distance * direction) for chart, point, direction in moves]
            for parameter, point in zip(self.parameters, points, strict=True):
                parameter.copy_(point)
            return points

        go(self.radius)
        ahead = float(closure())
        go(-self.radius)
        slope = (ahead - float(closure())) / (2 * self.radius)
        self.points = go(-self.param_groups[0]["lr"] * slope)
        self.steps += 1
        if self.steps % 20 == 0:
            pairs = zip(self.charts, self.points, strict=True)
            self.points = [chart.geometry.remove_rounding(point) for chart, point in pairs]
