"""The move of a parameter that was dithered itself, in its manifold's normal chart."""

import torch
from torch import Tensor

from torch_slba.layerwise.contracts.factors import Sample, StepSize
from torch_slba.layerwise.moves.base import Move, tangent_of
from torch_slba.layerwise.moves.metric import Statistics
from torch_slba.layerwise.moves.writing import Writer


class DirectMove(Move):
    def _precondition(self, statistics: Statistics) -> None:
        self._direction = self.factors.errors.sum(0).view(self.member.coordinate_shape)

    def effect(self, sample: Sample) -> Tensor:
        return self._direction.square().mean()

    def write(self, step: StepSize, writer: Writer) -> None:
        member, points = self.member, self.member.widened()
        tangent = member.geometry.tangent(points, step.gain * self._direction)
        tangent = tangent + tangent_of(member, points, torch.zeros_like(points), step, writer)
        if self.held is not None:
            tangent = tangent.masked_fill(self.held, 0)
        member.parameter.copy_(writer.moved(member, points, tangent))
