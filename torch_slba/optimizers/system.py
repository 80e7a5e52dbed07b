"""The paper's ODE on real parameters, as the solvers see it."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from torch_slba.arrays import Array
from torch_slba.chart.blocks import Block
from torch_slba.chart.chart import Chart
from torch_slba.dither.mcshane import McShaneDither
from torch_slba.evaluation.evaluator import Evaluator
from torch_slba.frames.field import FrameField
from torch_slba.solvers.ode import State


class DitheredSystem:
    """The state is the weights of the dither's four vectors, then each framed block's point.

    A framed point moves in ambient space, and is projected wherever it is used. That extends the
    ODE smoothly off the manifold, so a solver keeps its order.
    """

    def __init__(
        self,
        chart: Chart,
        dither: McShaneDither,
        evaluator: Evaluator,
        centre: Array,
        gains: Sequence[float],
        frames: Mapping[Block, tuple[FrameField, float]],
    ) -> None:
        """``frames`` gives a block's fields and the factor ε/κ of their compensation drift."""
        self._chart = chart
        self._dither = dither
        self._evaluator = evaluator
        self._centre = centre
        self._gains = np.array(gains)[:, None]
        self._frames = frames
        self._places = {block: place for place, block in enumerate(frames, 1)}
        self._spans = {block: block.span for block in frames}
        self.start: State = [np.zeros((len(gains), len(centre), 4)), *map(chart.centre, frames)]
        #: The weights and the losses of each measurement away from the centre.
        self.weights: list[Array] = []
        self.losses: list[Array] = []

    def measure(self, state: State) -> Array:
        losses = self._centre
        if state is not self.start:
            self._chart.visit(lambda block: self.points(block, state))
            losses = self._evaluator.measure()
            self.weights.append(state[0])
            self.losses.append(losses)
        # Such a chain's step is skipped, but its later probes must stay finite.
        return self._gains * np.where(np.isfinite(losses), losses, 0)

    def response(self, state: State, weights: Array, duration: float) -> State:
        changes: State = [weights]
        for block, (frame, drift_factor) in self._frames.items():
            points = self.points(block, state).reshape(whole_shape(block))
            fields = frame.fields(points)
            if self._spans[block].size != fields.shape[1]:
                self._spans[block] = replace(block.span, size=fields.shape[1])
            coordinates = self._dither.coordinates(self._spans[block], weights[block.group])
            change = torch.einsum("cr,cr...->c...", coordinates.to(fields.dtype), fields)
            drift = frame.drift(points) if drift_factor else None
            if drift is not None:
                change = change + drift_factor * duration * drift
            changes.append(change.reshape(block.shape))
        return changes

    def points(self, block: Block, state: State) -> Tensor:
        """The block's points in this state."""
        if block in self._places:
            return block.geometry.project(state[self._places[block]])
        return self._chart.at(block, self._dither.coordinates(block.span, state[0][block.group]))


def whole_shape(block: Block) -> tuple[int, ...]:
    """A framed block as its frame sees it: one whole parameter for each chain."""
    return (block.shape[0], *block.pieces[0].member.chain_shape)
