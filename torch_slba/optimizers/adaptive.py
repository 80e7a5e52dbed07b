"""The self-tuning optimizer."""

import math
from collections.abc import Iterable
from dataclasses import replace
from functools import partial
from typing import Any, Literal, cast

import numpy as np
import torch
from torch import Tensor
from torch.optim.optimizer import ParamsT

from torch_slba.arrays import Array
from torch_slba.chart.chart import Chart
from torch_slba.chart.layout import Layout
from torch_slba.dither.fourier import FourierDither
from torch_slba.evaluation.evaluator import Evaluator
from torch_slba.evaluation.rounding import hidden_noise, noise_on_line
from torch_slba.optimizers import checkpoint, episodes, settings
from torch_slba.optimizers.chart_optimizer import ChartOptimizer
from torch_slba.optimizers.health import RoughHealth
from torch_slba.optimizers.loop_step import GroupRule, LoopStep
from torch_slba.optimizers.move import Move, points_after, share_to_undo
from torch_slba.optimizers.objective import Objective
from torch_slba.optimizers.run import Proposal, Run
from torch_slba.tuning import rough
from torch_slba.tuning.policies import MOST_WEIGHTS
from torch_slba.tuning.state import TunerState, start_at

# A noisy closure's centre is measured twice in one step out of this many: 3% more evaluations.
_NOISE_PERIOD = 4
# Near the Gibbs law a step covers a tenth of the way, so no shorter run has many samples.
_BURN_IN = 100
# One loss hides its rounding by chance in about one step of five.
_STEPS_TO_SHOW_ROUNDING = 3


class AdaptiveSLBA(ChartOptimizer):
    """The SLBA equation with a dither of many modes, and its step sizes set by what it measures.

    Shifting the loss changes nothing, and nor does scaling it while ``kappa`` is infinite. The
    tuning is outside the paper's guarantee.

    Args:
        params: Plain or geoopt manifold parameters, named parameters, or groups of them.
        lr: The most that descent moves a coordinate in one step, as an RMS. On a noisy or stepped
            loss the radius bounds the move instead, and may grow to 30 times ``lr``. A scheduler
            that lowers it shortens every step in proportion.
        kappa: The paper's κ. At infinity there is no thermal noise. A finite one explores, but
            only `SLBA` samples the Gibbs law.
        probes: Evaluations around the centre in one step; they measure ``probes - 1`` directions.
            On a noisy or stepped loss they form pairs, each of which measures one. A problem with
            fewer coordinates than that uses fewer.
        weight_decay: Adds ``weight_decay / 2 · ‖p‖²`` to what is descended, as in Adam and SGD.
        maximize: Climb the loss instead of descending it.
        chains: The number of independent runs along the first axis of every parameter.
        seed: Seeds the private random stream. By default torch's global generator gives one.
        buffers: Tensors that the closure updates, to update once a step. The buffers of the modules
            that it calls are found without this.
        distributed: With a process group, "data" averages the ranks' losses, "probes" splits the
            probes among ranks that share one batch, and "off" ignores the group.

    Groups may have their own ``lr``, ``kappa``, ``weight_decay`` and ``maximize``.
    """

    _SAVED_AS = "AdaptiveSLBA"
    _FORMAT_VERSION = 3
    _SHARED_SETTINGS = ("chains", "probes")
    _LEAST_USUAL_LR = 3e-4  # A hundredth of the default.
    _HEALTH = RoughHealth

    def __init__(
        self,
        params: ParamsT,
        lr: float = 0.03,
        kappa: float = math.inf,
        *,
        probes: int = 8,
        weight_decay: float = 0.0,
        maximize: bool = False,
        chains: int | None = None,
        seed: int | None = None,
        buffers: Iterable[Tensor] | None = None,
        distributed: Literal["data", "probes", "off"] = "data",
    ) -> None:
        self.probes = settings.require_count("probes", probes, 2)
        settings.require_choice("distributed", distributed, ("data", "probes", "off"))
        defaults = {"lr": lr, "kappa": kappa, "weight_decay": weight_decay, "maximize": maximize}
        super().__init__(params, defaults, TunerState.start, chains, seed, buffers, distributed)

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        super().add_param_group(param_group)
        # The highest lr of any step so far. One that is changed before a step uses it is no peak.
        param_group.setdefault("peak_lr", 0.0)

    def _forget_caches(self) -> None:
        super()._forget_caches()
        self._dither: tuple[Layout, FourierDither] | None = None
        self._last_move: Move | None = None

    def _record(self) -> dict[str, Any]:
        """`torch.distributed.checkpoint` loads an older state only if the record has no new key."""
        run = self._run
        return super()._record() | {"lookup_only": [run.lookup_only, run.rough, run.episodic]}

    def _read_saved(
        self, record: dict[str, Any], entries: checkpoint.Entries
    ) -> tuple[Run, checkpoint.Entries]:
        run, entries = super()._read_saved(record, entries)
        if record["format_version"] < 3:
            return run, entries
        lookup_only, is_rough, episodic = record["lookup_only"]
        return replace(run, lookup_only=lookup_only, rough=is_rough, episodic=episodic), entries

    def _repeats_centre(self, run: Run) -> bool:
        return not run.checked or (run.noisy and run.steps % _NOISE_PERIOD == 0)

    def _propose(
        self, run: Run, chart: Chart, evaluator: Evaluator, centre: Array, repeat: Array | None
    ) -> Proposal:
        self._warn_if_sampling(run)
        run = replace(run, rough=run.rough and self._is_cold())
        if run.steps == 0 and self._is_cold() and chart.layout.size <= MOST_WEIGHTS:
            run = self._started(run, chart, evaluator, centre)
        step = self._begin_loop(run, chart, evaluator.autocast_rounding)
        losses = step.measure(evaluator)
        is_first = run.steps == 0 and not run.rough
        if is_first and step.is_cramped(step.read(centre, None, losses, evaluator.loss_dtype)):
            # A distance or a normalization is sharp only near zero, and a wide loop may show that.
            wide = replace(run, tuning=start_at(np.full_like(centre, step.peak_lr)))
            look = self._begin_loop(wide, chart, 0.0)
            if leap := look.to_best_vertex(centre, look.measure(evaluator)):
                return Proposal(points_after(chart, leap), losses, run.tuning)
        while wider := self._widened(run, step, evaluator, centre, repeat, losses):
            run, step = wider, self._begin_loop(wider, chart, 0.0)
            losses = step.measure(evaluator)
        measured = step.read(centre, repeat if run.noisy else None, losses, evaluator.loss_dtype)
        tuning, move = step.integrate(measured)
        if run.rough and rough.never_fell(tuning, run.steps):
            cast(RoughHealth, self._health).warn_of_stall(run)
        end = points_after(chart, move)
        proposal = Proposal(end, losses, tuning, run.rough, move, episodic=run.episodic)
        lost = ~np.isfinite(centre)
        if self._last_move is None or not lost.any():
            return proposal
        chart.mirror(Objective(self.param_groups, chart).climbing)
        shares = share_to_undo(self._last_move, lost, chart, evaluator)
        end = points_after(chart, move, self._last_move.times(-shares))
        return replace(proposal, end=end, retreating=shares > 0)

    def _started(self, run: Run, chart: Chart, evaluator: Evaluator, centre: Array) -> Run:
        """With wide probes and long steps, if the parameters are a policy in a simulator."""
        peak_lr = self._begin_loop(run, chart, 0.0).peak_lr

        def at(radius: float) -> Run:
            return replace(run, tuning=start_at(np.full_like(centre, radius * peak_lr)))

        if episodes.are_played(lambda r: self._begin_loop(at(r), chart, 0.0), evaluator, centre):
            return replace(at(rough.POLICY_RADIUS), rough=True, episodic=True)
        return run

    def _widened(
        self,
        run: Run,
        step: LoopStep,
        evaluator: Evaluator,
        centre: Array,
        repeat: Array | None,
        losses: Array,
    ) -> Run | None:
        """A new start with wide probes, if this loop met noise, steps or hidden rounding."""
        if run.rough:
            return None
        tuning = cast(TunerState, run.tuning)
        measured = step.read(centre, repeat, losses, evaluator.loss_dtype)
        radius = rough.entry_radius(tuning, measured, run.steps, step.peak_lr)
        on_line = partial(step.measure_first, evaluator)
        # Only hidden rounding gives a state its noise before its first loop, which is a wide one.
        if tuning.evaluation_noise.any() and not tuning.weight.any() and not radius.any():
            wide = noise_on_line(losses[0], on_line)
            is_coarse = rough.is_coarse(tuning.evaluation_noise, wide, measured.spread)
            radius = np.where(is_coarse, step.peak_lr, 0)
        if radius.any() and self._is_cold():
            return replace(run, rough=True, tuning=start_at(np.maximum(radius, measured.radius)))
        is_random = run.noisy or (repeat is not None and (repeat != centre).any())
        is_known = is_random or evaluator.autocast_rounding or tuning.evaluation_noise.any()
        if is_known or run.steps >= _STEPS_TO_SHOW_ROUNDING:
            return None
        epsilon = torch.finfo(evaluator.loss_dtype).eps
        if noise := hidden_noise(centre, losses, on_line, epsilon):
            # From then on the noise holds the radius up.
            start = start_at(np.full_like(centre, step.peak_lr / 2))
            return replace(run, tuning=replace(start, evaluation_noise=np.full_like(centre, noise)))
        return None

    def _is_cold(self) -> bool:
        """Thermal noise needs the trace at the point itself, which only a narrow loop measures."""
        return min(self._read_schedule()[1]) == math.inf

    def _warn_if_sampling(self, run: Run) -> None:
        """A finite kappa that stays the same is used to sample, and one that changes to anneal."""
        _, kappa = self._read_schedule()
        if run.steps >= _BURN_IN and min(kappa) < math.inf and kappa == self._last.kappa:
            self._health.warn_once(
                "With a finite kappa AdaptiveSLBA explores, but does not sample the Gibbs law: its "
                "time step depends on the point, which can shift means by tens of percent. To "
                "sample, use SLBA. If you only want to leave local minima, ignore this."
            )

    def _commit(self, run: Run, chart: Chart, centre: Array, proposal: Proposal | None) -> None:
        try:
            super()._commit(run, chart, centre, proposal)
        finally:
            # A deferred Ctrl-C arrives after the step has been taken.
            if self._run is run:
                # A step that was skipped leaves the move before it to be taken back.
                if proposal and (proposal.tuning.time_step.any() or np.any(proposal.retreating)):
                    self._last_move = proposal.move
                for group, lr in zip(self.param_groups, self._last.lr, strict=True):
                    group["peak_lr"] = max(group["peak_lr"], lr)

    def _begin_loop(self, run: Run, chart: Chart, cast_rounding: float) -> LoopStep:
        layout = chart.layout
        if self._dither is not None and self._dither[0] is not layout:
            self._dither = self._last_move = None
        kept = self._dither and (self._dither[1].seed, self._dither[1].paired)
        if self._dither is None or kept != (run.seed, run.rough):
            dither = FourierDither(run.seed, layout.size, self.probes, layout.is_small, run.rough)
            self._dither = (layout, dither)
        lr, kappa = self._read_schedule()
        rules = {}
        for number in layout.groups:
            group = self.param_groups[number]
            # A scheduler that warms up tells its peak in advance: OneCycleLR as max_lr.
            highest = group.get("max_lr", max(group.get("initial_lr", 0.0), group["peak_lr"]))
            peak = max(lr[number], float(highest))
            rules[number] = GroupRule(peak, lr[number] / peak, kappa[number])
        return LoopStep(run, chart, self._dither[1], rules, cast_rounding)
