"""A move of AdaptiveSLBA, in a few numbers from which it can be made, or taken back."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_slba.arrays import Array, Mask
from torch_slba.chart.blocks import Block
from torch_slba.chart.chart import Chart, Points
from torch_slba.dither.fourier import FourierDither
from torch_slba.dither.stream import draw_normal
from torch_slba.evaluation.evaluator import Evaluator
from torch_slba.transfers import on_device

# What is kept of a move that left the loss's domain: the first of these that is inside it.
_KEPT_SHARES = (1 / 4, 1 / 16, 1 / 64)


class Move(NamedTuple):
    dither: FourierDither
    step: int
    #: By group, the coefficients of the modes, shaped (chains, modes).
    coefficients: Mapping[int, Array]
    #: Of the groups with thermal noise, its standard deviation in each chain.
    deviations: Mapping[int, Array]

    def coordinates(self, block: Block) -> Tensor:
        descent = self.dither.coordinates(block.span, self.step, self.coefficients[block.group])
        if block.group not in self.deviations:
            return descent
        noise = draw_normal(block.span, 1, self.dither.seed, self.step, "thermal")[0]
        deviation = on_device(self.deviations[block.group][:, None], noise.dtype, noise.device)
        return torch.addcmul(descent, noise, deviation)

    def times(self, factors: Array) -> "Move":
        """The move with each chain's part multiplied."""
        coefficients = {group: factors[:, None] * part for group, part in self.coefficients.items()}
        deviations = {group: factors * part for group, part in self.deviations.items()}
        return self._replace(coefficients=coefficients, deviations=deviations)


def points_after(chart: Chart, *moves: Move) -> Points:
    first, *others = moves
    return lambda block: chart.at(
        block, sum((move.coordinates(block) for move in others), first.coordinates(block))
    )


def share_to_undo(last: Move, lost: Mask, chart: Chart, evaluator: Evaluator) -> Array:
    """How much of its last move each chain must take back, if its loss is ``lost`` to NaN.

    It is 0 where the loss is not finite before that move either, since then the batch is at fault.
    """

    def is_finite_at(kept: float) -> Mask:
        chart.visit(points_after(chart, last.times(np.where(lost, kept - 1.0, 0.0))))
        return np.isfinite(evaluator.measure())

    waiting = lost & is_finite_at(0)
    if waiting.any():
        # A simulator may have failed once, through no fault of the point.
        waiting &= ~is_finite_at(1)
    shares = waiting.astype(float)
    for kept in _KEPT_SHARES:
        if waiting.any():
            found = waiting & is_finite_at(kept)
            shares[found], waiting = 1 - kept, waiting & ~found
    return shares
