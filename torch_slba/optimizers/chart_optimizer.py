"""What the optimizers that dither the weights share: the all-or-nothing step on a chart."""

import math
from collections.abc import Callable, Iterable
from contextlib import nullcontext
from dataclasses import fields, replace
from typing import Any, ClassVar

import numpy as np
import torch
from torch import Tensor
from torch.optim.optimizer import ParamsT

from torch_slba.arrays import Array
from torch_slba.chart.chart import Chart
from torch_slba.chart.layout import Layout
from torch_slba.evaluation.evaluator import Evaluator
from torch_slba.evaluation.interrupts import deferring_interrupt
from torch_slba.evaluation.losses import Closure, finite_chains, refusing_backward
from torch_slba.evaluation.ranks import Ranks
from torch_slba.optimizers import checkpoint, parameters, settings
from torch_slba.optimizers.base import LieBracketOptimizer
from torch_slba.optimizers.held import Masks, held_entries
from torch_slba.optimizers.objective import Objective
from torch_slba.optimizers.run import Counters, LastStep, Proposal, Run, summarize
from torch_slba.report import Report
from torch_slba.tuning.state import Estimates


class ChartOptimizer(LieBracketOptimizer[Run]):
    """A subclass says where to measure and where the step ends; this class does the rest."""

    _SHARED_SETTINGS: ClassVar[tuple[str, ...]] = ("chains",)
    _PICKLED = ("_buffers", "_last")

    _layout: Layout | None
    _signature: list[tuple]

    def __init__(
        self,
        params: ParamsT,
        defaults: dict[str, Any],
        tuning: Callable[[int], Estimates],
        chains: int | None,
        seed: int | None,
        buffers: Iterable[Tensor] | None,
        distributed: str,
    ) -> None:
        self.chains = None if chains is None else settings.require_count("chains", chains, 1)
        self._buffers = settings.require_buffers(buffers)

        def start(seed: int) -> Run:
            return Run(seed, tuning=tuning(self.chains or 1))

        super().__init__(params, defaults, start, seed, distributed)

    def report(self) -> Report:
        """The figures of the last step, as TensorBoardMonitor logs them."""
        layout = self._layout or self._layout_of(range(len(self.param_groups)))
        weights = {
            m.parameter: self.state[m.parameter].get("master", m.parameter.detach())
            for m in layout.members
        }
        errors = layout.constraint_errors(weights)
        return summarize(self._run, self._last, self.chains, max(errors, default=0.0))

    def _propose(
        self, run: Run, chart: Chart, evaluator: Evaluator, centre: Array, repeat: Array | None
    ) -> Proposal:
        """Measure around the centre, whose loss is given, and say where the step ends."""
        raise NotImplementedError

    def _repeats_centre(self, run: Run) -> bool:
        """Whether this step measures the centre twice."""
        return not run.checked

    @torch.compiler.disable(recursive=False)
    @torch.no_grad()
    def _step(self, closure: Closure) -> Tensor:
        lr, kappa = self._read_schedule()
        layout = self._prepare_layout(lr, kappa)
        everything = layout.members or self._layout_of(range(len(lr))).members
        devices = {member.parameter.device for member in everything}
        ranks = self._join_ranks(everything[0].parameter.device)
        before = self._run
        with Evaluator(closure, self.chains, devices, self._buffers, ranks) as evaluator:
            chart = self._open_chart(layout)
            objective = Objective(self.param_groups, chart)
            evaluator.aim_at(objective.sign, objective.penalty)
            try:
                chart.visit_centre()
                with nullcontext() if before.checked else refusing_backward(self._all_parameters()):
                    centre = evaluator.measure_centre()
                run, proposal = self._measure(before, chart, evaluator, centre, ranks)
                loss = evaluator.centre_loss()
                chart.mirror(objective.climbing)
                self._commit(run, chart, evaluator.centre_losses, proposal)
            except BaseException:
                if self._run is before:
                    chart.restore()
                raise
        return loss

    def _measure(
        self, run: Run, chart: Chart, evaluator: Evaluator, centre: Array, ranks: Ranks
    ) -> tuple[Run, Proposal | None]:
        if not chart.layout.blocks:
            return replace(run, steps=run.steps + 1, evaluations=run.evaluations + 1), None
        run, repeat = self._hold_entries(run, chart, evaluator, centre, ranks)
        if repeat is None and self._repeats_centre(run):
            repeat = evaluator.measure()
        proposal = self._propose(run, chart, evaluator, centre, repeat)
        if evaluator.ranks_disagree:
            self._health.warn_once(
                'With distributed="probes" the ranks gave different losses at the same point. Give '
                'them the same batch and `torch.manual_seed`, or use distributed="data".'
            )
        run = replace(
            run,
            steps=run.steps + 1,
            evaluations=run.evaluations + evaluator.calls,
            tuning=proposal.tuning,
            rough=proposal.rough,
            episodic=proposal.episodic,
        )
        return self._health.review(run, centre, repeat, proposal.losses), proposal

    def _hold_entries(
        self, run: Run, chart: Chart, evaluator: Evaluator, centre: Array, ranks: Ranks
    ) -> tuple[Run, Array | None]:
        """Keep still what has no gradient. It may have measured the centre again on the way."""
        # Decay and thermal noise move a row whether or not it is looked up.
        restless = {
            parameter
            for group in self.param_groups
            if settings.read_weight_decay(group) or settings.read_kappa(group) < math.inf
            for parameter in group["params"]
        }
        held, idle = held_entries(chart.layout.members, evaluator.modules, evaluator.lookups, ranks)
        # A layer that this step leaves out has the same constant entries as before.
        self._constant |= held
        held = dict(self._constant)
        idle = {table: rows for table, rows in idle.items() if table not in restless}
        repeat = None
        unsettled = run.lookup_only is None and np.isfinite(centre).all()
        if unsettled and any(rows.any() for rows in idle.values()):
            # The loss may read a whole table too, as in `hidden @ table.weight.T`.
            with chart.displacing(idle, run.seed):
                displaced = evaluator.measure()
            run = replace(run, lookup_only=np.array_equal(displaced, centre))
            repeat = displaced if run.lookup_only else None
        for table, rows in idle.items() if run.lookup_only else ():
            held[table] = held[table].to(rows.device) | rows if table in held else rows
        chart.hold(held)
        return run, repeat

    def _commit(self, run: Run, chart: Chart, centre: Array, proposal: Proposal | None) -> None:
        last = LastStep(centre, *self._read_schedule())
        if proposal is None:
            self._run, self._last = run, last
            return
        moving = finite_chains(centre, proposal.losses) | proposal.retreating
        distances = chart.move_to(proposal.end, moving)
        last = replace(last, distances=distances, entries=chart.layout.entries)
        with deferring_interrupt() if chart.layout.has_masters else nullcontext():
            chart.update_masters(proposal.end, moving)
            self._run, self._last = run, last

    def _prepare_layout(self, lr: tuple[float, ...], kappa: tuple[float, ...]) -> Layout:
        """The layout of what moves now: a group at lr == 0 is not even probed."""
        chosen = [number for number, rate in enumerate(lr) if rate > 0]
        signature = parameters.signature_of(self.param_groups, chosen)
        if self._layout is None or signature != self._signature:
            parameters.require_trainable(self.param_groups)
            self._layout, self._signature = self._layout_of(chosen), signature
            for parameter in self._all_parameters():
                self._describe(parameter)
        for block in self._layout.curved:
            own_frame = block.pieces[0].member.alone
            if kappa[block.group] < math.inf and not (block.geometry.samples_gibbs or own_frame):
                self._health.warn_once(
                    f"{block.geometry.manifold} has no isotropic noise or second-order retraction "
                    "here, so a finite kappa explores it but does not give the Gibbs law. Use "
                    "kappa=math.inf, or supply them with `register_geometry`."
                )
        return self._layout

    def _open_chart(self, layout: Layout) -> Chart:
        entries = ((m.parameter, self.state[m.parameter]) for m in layout.members)
        return Chart(layout, {p: entry["master"] for p, entry in entries if "master" in entry})

    def _record(self) -> dict[str, Any]:
        record = {field.name: getattr(self._run, field.name) for field in fields(Counters)}
        return record | {"tuning": self._run.tuning.save(), "lookup_only": self._run.lookup_only}

    def _read_saved(
        self, record: dict[str, Any], entries: checkpoint.Entries
    ) -> tuple[Run, checkpoint.Entries]:
        tuning = self._run.tuning.load(record)
        counters = {field.name: record[field.name] for field in fields(Counters)}
        run = Run(**counters, tuning=tuning, lookup_only=record.get("lookup_only"))
        return run, parameters.read_masters(entries)

    def _describe(self, parameter: Tensor) -> None:
        super()._describe(parameter)
        parameters.refresh_master(parameter, self.state[parameter])

    def _shared_tensors(self) -> list[Tensor]:
        masters = [self.state[p].get("master") for p in self._all_parameters()]
        return [*self._all_parameters(), *(m for m in masters if m is not None), *self._buffers]

    def _forget_last_step(self) -> None:
        self._last = LastStep(np.full(self.chains or 1, np.nan), *self._read_schedule())

    def _forget_caches(self) -> None:
        super()._forget_caches()
        self._layout, self._signature = None, []
        self._constant: Masks = {}
