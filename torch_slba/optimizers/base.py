"""What both optimizers share: parameter groups, the all-or-nothing step, saving and reporting."""

import math
from collections.abc import Callable, Iterable
from contextlib import nullcontext
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.optim.optimizer import ParamsT

from torch_slba.arrays import Array
from torch_slba.chart.chart import Chart
from torch_slba.chart.layout import Layout
from torch_slba.evaluation.evaluator import Evaluator
from torch_slba.evaluation.interrupts import deferring_interrupt
from torch_slba.evaluation.losses import Closure, refusing_backward, require_closure
from torch_slba.evaluation.ranks import Ranks
from torch_slba.optimizers import checkpoint, parameters, settings
from torch_slba.optimizers.health import Health
from torch_slba.optimizers.run import LastStep, Proposal, Run, summarize
from torch_slba.report import Report


class LieBracketOptimizer(torch.optim.Optimizer):
    """A subclass says where to measure and where the step ends; this class does the rest."""

    #: Attributes that hold for all groups, and that a loaded state must share.
    _SHARED_SETTINGS: tuple[str, ...] = ("chains",)

    _layout: Layout | None
    _signature: list[tuple]
    #: How many groups the ranks have agreed on.
    _agreed: int

    def __init__(
        self,
        params: ParamsT,
        defaults: dict[str, Any],
        tuning: Callable[[int], dict[str, Array]],
        chains: int | None,
        seed: int | None,
        buffers: Iterable[Tensor] | None,
        distributed: str,
    ) -> None:
        self.chains = None if chains is None else settings.require_count("chains", chains, 1)
        self.distributed = distributed
        self._buffers = settings.require_buffers(buffers)
        if seed is not None:
            seed = settings.require_count("seed", seed, 0) % 2**63
        self._forget_caches()
        self._check_group(defaults)
        super().__init__(params, defaults)
        parameters.require_trainable(self.param_groups)
        if seed is None:
            seed = int(torch.randint(2**62, (), device="cpu"))
        self._run = Run(seed, tuning(self.chains or 1))
        self._forget_last_step()

    @property
    def evaluations(self) -> int:
        """Calls of the closure so far, in this process."""
        return self._run.evaluations

    @property
    def steps(self) -> int:
        """Steps so far, skipped ones included."""
        return self._run.steps

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        super().add_param_group(param_group)
        try:
            self._check_group(param_group)
            with torch.no_grad():
                self._check_start(self._layout_of([len(self.param_groups) - 1]))
        except BaseException:
            self.param_groups.pop()
            raise
        for parameter in param_group["params"]:
            self._describe(parameter)

    def step(self, closure: Closure | None = None) -> Tensor:  # type: ignore[override]
        """Take one step, and return the loss at the parameters as they were before it.

        ``closure`` returns the loss at the current parameters, and does not call backward. If the
        step raises, the parameters and the optimizer are as they were.
        """
        return self._step(require_closure(closure))

    def report(self) -> Report:
        """The figures of the last step, as TensorBoardMonitor logs them."""
        layout = self._layout or self._layout_of(range(len(self.param_groups)))
        weights = {
            m.parameter: self.state[m.parameter].get("master", m.parameter.detach())
            for m in layout.members
        }
        errors = layout.constraint_errors(weights)
        return summarize(self._run, self._last, self.chains, max(errors, default=0.0))

    def state_dict(self) -> dict[str, Any]:
        """A copy of the state, of plain values and tensors."""

        def pack(_: torch.optim.Optimizer, state_dict: dict[str, Any]) -> None:
            checkpoint.pack(state_dict, self._run, self._settings())

        # As the first hook, so that the user's hooks see the whole state.
        with self.register_state_dict_post_hook(pack, prepend=True):
            return super().state_dict()

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Continue a saved run. A state that does not fit is refused, with nothing changed."""
        unpacked: list[Any] = []

        def unpack(_: torch.optim.Optimizer, saved: dict[str, Any]) -> dict[str, Any]:
            run, groups, masters = checkpoint.unpack(
                saved, self.param_groups, self._run, self._settings()
            )
            for group in groups:
                self._check_group(group)
            unpacked.extend((run, masters))
            # Torch would cast the master copies to the parameters' dtype.
            return {"state": {}, "param_groups": groups}

        def adopt(_: torch.optim.Optimizer) -> None:
            self._run, masters = unpacked
            self._forget_last_step()
            self.state.update({p: {"master": master} for p, master in masters.items()})
            for parameter in self._all_parameters():
                self._describe(parameter)

        with (
            self.register_load_state_dict_pre_hook(unpack),
            self.register_load_state_dict_post_hook(adopt, prepend=True),
        ):
            super().load_state_dict(state_dict)

    def __getstate__(self) -> dict[str, Any]:
        own = (*self._SHARED_SETTINGS, "distributed", "_buffers", "_run", "_last")
        return super().__getstate__() | {name: getattr(self, name) for name in own}

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        self._forget_caches()

    def _propose(
        self, run: Run, chart: Chart, evaluator: Evaluator, centre: Array, repeat: Array | None
    ) -> Proposal:
        """Measure around the centre, whose loss is given, and say where the step ends."""
        raise NotImplementedError

    def _repeats_centre(self, run: Run) -> bool:
        """Whether this step measures the centre twice."""
        return not run.checked

    def _check_group(self, group: dict[str, Any]) -> None:
        settings.read_lr(group)
        settings.read_kappa(group)
        for name in self._SHARED_SETTINGS:
            if group.get(name, getattr(self, name)) != getattr(self, name):
                raise ValueError(f"{name} holds for all groups. Pass it to the optimizer itself.")

    def _check_start(self, layout: Layout) -> None:
        layout.check_on_manifold({member.parameter: member.parameter for member in layout.members})

    @torch.compiler.disable(recursive=False)
    @torch.no_grad()
    def _step(self, closure: Closure) -> Tensor:
        lr, kappa = self._read_schedule()
        layout = self._prepare_layout(lr, kappa)
        everything = layout.members or self._layout_of(range(len(lr))).members
        devices = {member.parameter.device for member in everything}
        ranks = Ranks.find(self.distributed, everything[0].parameter.device)
        if ranks is not None and self._agreed != len(self.param_groups):
            seed = ranks.agree(self._run.seed, self._shared_tensors())
            self._run, self._agreed = replace(self._run, seed=seed), len(self.param_groups)
        before = self._run
        with Evaluator(closure, self.chains, devices, self._buffers, ranks) as evaluator:
            chart = self._open_chart(layout)
            try:
                chart.visit_centre()
                with nullcontext() if before.checked else refusing_backward(self._all_parameters()):
                    centre = evaluator.measure_centre()
                run, proposal = self._measure(before, chart, evaluator, centre)
                loss = evaluator.as_loss(centre)
                self._commit(run, chart, centre, proposal)
            except BaseException:
                if self._run is before:
                    chart.restore()
                raise
        return loss

    def _measure(
        self, run: Run, chart: Chart, evaluator: Evaluator, centre: Array
    ) -> tuple[Run, Proposal | None]:
        if not chart.layout.blocks:
            return replace(run, steps=run.steps + 1, evaluations=run.evaluations + 1), None
        repeat = evaluator.measure() if self._repeats_centre(run) else None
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
        )
        return self._health.review(run, centre, repeat, proposal.losses), proposal

    def _commit(self, run: Run, chart: Chart, centre: Array, proposal: Proposal | None) -> None:
        last = LastStep(centre, *self._read_schedule())
        if proposal is None:
            self._run, self._last = run, last
            return
        moving = np.isfinite(centre) & np.isfinite(proposal.losses).all(axis=0)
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

    def _layout_of(self, chosen: Iterable[int]) -> Layout:
        return parameters.layout_of(self.param_groups, set(chosen), self.chains)

    def _read_schedule(self) -> tuple[tuple[float, ...], tuple[float, ...]]:
        groups = self.param_groups
        return tuple(map(settings.read_lr, groups)), tuple(map(settings.read_kappa, groups))

    def _describe(self, parameter: Tensor) -> None:
        self.state[parameter]["shape"] = tuple(parameter.shape)
        parameters.refresh_master(parameter, self.state[parameter])

    def _all_parameters(self) -> list[Tensor]:
        return [parameter for group in self.param_groups for parameter in group["params"]]

    def _shared_tensors(self) -> list[Tensor]:
        masters = [self.state[p].get("master") for p in self._all_parameters()]
        return [*self._all_parameters(), *(m for m in masters if m is not None), *self._buffers]

    def _settings(self) -> dict[str, Any]:
        shared = {name: getattr(self, name) for name in self._SHARED_SETTINGS}
        ours = next(c for c in type(self).__mro__ if LieBracketOptimizer in c.__bases__)
        return {"optimizer": ours.__name__, **shared}

    def _forget_last_step(self) -> None:
        self._last = LastStep(np.full(self.chains or 1, np.nan), *self._read_schedule())

    def _forget_caches(self) -> None:
        self._health = Health()
        self._layout, self._signature, self._agreed = None, [], 0
