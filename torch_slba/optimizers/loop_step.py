"""One step of AdaptiveSLBA: the dither, the tuning and the solver, joined to the chart."""

import math
from collections.abc import Mapping
from functools import partial
from typing import NamedTuple, cast

import numpy as np
import torch
from torch import Tensor

from torch_slba.arrays import Array
from torch_slba.chart.blocks import Block
from torch_slba.chart.chart import Chart
from torch_slba.dither.fourier import FourierDither, fourier_loop
from torch_slba.evaluation.evaluator import Evaluator
from torch_slba.optimizers.move import Move
from torch_slba.optimizers.run import Run
from torch_slba.solvers.picard import integrate_loop
from torch_slba.tuning import tuner
from torch_slba.tuning.bounds import Limits
from torch_slba.tuning.measurement import Measurement
from torch_slba.tuning.radius import current_radius
from torch_slba.tuning.state import TunerState

# In units of lr. From weights this small, steps that keep to the curvature take hundreds to leave.
_TINY = 0.1
# A normalization's gains are not tiny, but they are few.
_MOSTLY = 0.9


class GroupRule(NamedTuple):
    """A group's settings for one step."""

    peak_lr: float
    #: lr as a share of its peak.
    schedule: float
    kappa: float


class LoopStep:
    """Each group's coordinates are measured in units of its peak lr, relative to the largest."""

    def __init__(
        self,
        run: Run,
        chart: Chart,
        dither: FourierDither,
        rules: Mapping[int, GroupRule],
        cast_rounding: float,
    ) -> None:
        self._run = run
        self._tuning = cast(TunerState, run.tuning)
        self._chart = chart
        self._dither = dither
        self._rules = rules
        self.peak_lr = max(rule.peak_lr for rule in rules.values())
        self._scales = {group: rule.peak_lr / self.peak_lr for group, rule in rules.items()}
        self._loop = fourier_loop(dither.modes, dither.paired)
        resolution = chart.resolution(self._scales, cast_rounding)
        if cast_rounding:
            # The first step rests on one second difference, which needs about the root of the
            # precision. At the usual first radius it would take rounding for a large curvature.
            first = np.minimum(resolution / math.sqrt(cast_rounding), self.peak_lr / 2)
            resolution = np.maximum(resolution, np.where(self._tuning.next_radius > 0, 0, first))
        self._radius = current_radius(self._tuning, self.peak_lr, resolution)

    def measure(self, evaluator: Evaluator) -> Array:
        """The losses at the loop's vertices, shaped (probes, chains)."""
        count = len(self._loop)
        return evaluator.measure_probes(partial(self._chart.visit_each, self._probes, count), count)

    def measure_first(self, evaluator: Evaluator, fraction: float) -> Array:
        """The losses at this fraction of the first vertex."""

        def point(block: Block) -> Tensor:
            radius = fraction * self._scales[block.group] * self._radius[:, None]
            return self._chart.at(block, self._coordinates(block, self._loop[0] * radius))

        self._chart.visit(point)
        return evaluator.measure()

    def read(
        self, centre: Array, repeat: Array | None, losses: Array, dtype: torch.dtype
    ) -> Measurement:
        """``dtype`` is the losses' own."""
        epsilon = torch.finfo(dtype).eps
        return Measurement.of(centre, repeat, losses, self._radius, epsilon, self._dither.paired)

    def integrate(self, measured: Measurement) -> tuple[TunerState, Move]:
        """Tune on the measurement, and integrate the loop."""
        schedule = max(rule.schedule for rule in self._rules.values())
        kappa = min(rule.kappa for rule in self._rules.values())
        limits = Limits(self.peak_lr, schedule, kappa, self._run.episodic)
        tuning = tuner.update(self._tuning, measured, limits)
        time_step = tuning.time_step
        descent = integrate_loop(self._loop, measured.probes, self._radius, time_step)
        # The cosine's term can take the move a little past the cap.
        cap = self._radius[:, None] if measured.is_paired else self.peak_lr
        length = np.sqrt((descent**2).mean(axis=1, keepdims=True))
        descent = descent / np.maximum(1, length / (schedule * cap))
        coefficients, deviations = {}, {}
        for group, rule in self._rules.items():
            share, scale = rule.schedule / schedule, self._scales[group]
            coefficients[group] = scale * share * descent
            if rule.kappa < math.inf:
                deviations[group] = scale * np.sqrt(share * time_step / rule.kappa)
        return tuning, Move(self._dither, self._run.steps, coefficients, deviations)

    def is_cramped(self, measured: Measurement) -> bool:
        """Whether the weights, and the reach of their slope, are both far smaller than lr."""
        small = _TINY * self.peak_lr
        if not (measured.slope < small * np.abs(measured.curvature)).any():
            return False
        limits = {group: small * scale for group, scale in self._scales.items()}
        return self._chart.share_below(limits) > _MOSTLY

    def to_best_vertex(self, centre: Array, losses: Array) -> Move | None:
        """The move to the lowest vertex, if in every chain that is lower than the centre."""
        if not (losses.min(axis=0) < centre).all():
            return None
        vertex = self._loop[losses.argmin(axis=0)] * self._radius[:, None]
        coefficients = {group: scale * vertex for group, scale in self._scales.items()}
        return Move(self._dither, self._run.steps, coefficients, {})

    def _probes(self, block: Block, rows: slice) -> Tensor:
        """The block's points at these vertices of the loop."""
        coefficients = self._loop[rows, None] * (self._scales[block.group] * self._radius[:, None])
        return self._chart.at(block, self._coordinates(block, coefficients))

    def _coordinates(self, block: Block, coefficients: Array) -> Tensor:
        return self._dither.coordinates(block.span, self._run.steps, coefficients)
