"""The move of an embedding's rows."""

import torch
from torch import Tensor

from torch_slba.layerwise.contracts.factors import Sample, StepSize
from torch_slba.layerwise.contracts.sites import Site
from torch_slba.layerwise.moves.base import Move, tangent_of
from torch_slba.layerwise.moves.metric import Statistics
from torch_slba.layerwise.moves.writing import Writer
from torch_slba.transfers import add_rows


class TableMove(Move):
    """An embedding. Its inputs are one-hot, so A is diagonal: the tokens' frequencies."""

    def _precondition(self, statistics: Statistics) -> None:
        (self._frequencies,) = statistics
        # `unique` would synchronise. Here each token stands for its row, and equal ones agree.
        self._tokens, order = self.factors.inputs.flatten().sort()
        self._firsts = torch.searchsorted(self._tokens, self._tokens)
        self._damping = self._frequencies.square().sum().clamp_min(1 / self.site.inputs)
        errors = self.factors.errors[order, 0] * (self._tokens >= 0)[:, None]
        totals = add_rows(torch.zeros_like(errors), self._firsts, errors)
        self._direction = totals / (self._frequencies[self._tokens, None] + self._damping)

    def effect(self, sample: Sample) -> Tensor:
        return (self._frequencies[self._tokens] * self._direction.square().mean(1)).sum()

    def write(self, step: StepSize, writer: Writer) -> None:
        table, is_used = self.member.parameter, (self._tokens >= 0)[:, None]
        # The padding token stands for the largest one, which is real unless all are padding.
        sources = self._firsts.where(is_used[:, 0], self._firsts[-1])
        rows = self._tokens.where(is_used[:, 0], self._tokens[-1]).clamp_min(0)
        points = table[rows].to(self._direction.dtype)
        metric = self._frequencies[rows, None] + self._damping
        step = step._replace(time_step=step.time_step / metric)
        coordinates = (step.gain * self._direction).view(-1, *self.member.coordinate_shape[1:])
        tangent = self.member.geometry.tangent(points, coordinates)
        tangent = tangent + tangent_of(self.member, points, torch.zeros_like(points), step, writer)
        ends = writer.moved(self.member, points, tangent)[sources]
        table.index_copy_(0, rows, ends.where(is_used[sources], table[rows]))


def frequencies(tokens: Tensor, site: Site, dtype: torch.dtype) -> Tensor:
    tokens, counts = tokens.flatten(), tokens.new_zeros(site.inputs, dtype=dtype)
    counts.index_add_(0, tokens.clamp_min(0), (tokens >= 0).to(counts))
    return counts / counts.sum().clamp_min(1)
