"""LayerwiseSLBA, as a torch optimizer."""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn
from torch.optim.optimizer import ParamsT

from torch_slba.arrays import Array
from torch_slba.evaluation.interrupts import deferring_interrupt
from torch_slba.evaluation.losses import Closure
from torch_slba.layerwise.contracts.parameters import USUAL_LR, TrainedParameters
from torch_slba.layerwise.monitoring import diagnosis
from torch_slba.layerwise.monitoring.summary import Row, as_markdown, summary_rows
from torch_slba.layerwise.numerics.draws import Draws
from torch_slba.layerwise.old_pickles import as_record
from torch_slba.layerwise.run import LayerwiseRun
from torch_slba.layerwise.saving import FORMAT_VERSION, from_record, to_record
from torch_slba.layerwise.step import Measured, Settings, measure
from torch_slba.layerwise.updates import write
from torch_slba.optimizers import checkpoint, parameters, settings
from torch_slba.optimizers.base import LieBracketOptimizer
from torch_slba.report import Report
from torch_slba.transfers import on_host


class _LastStep(NamedTuple):
    loss: float
    lr: tuple[float, ...]
    kappa: tuple[float, ...]
    #: Sums of the squared changes. They stay on their devices until a report is asked for.
    changes: tuple[Tensor, ...] = ()
    #: The parameter that each of them belongs to.
    positions: tuple[int, ...] = ()
    #: The layers of the parameters that the last guided move wrote, by position.
    guided: Mapping[int, tuple[str, int]] = {}


class LayerwiseSLBA(LieBracketOptimizer[LayerwiseRun]):
    """Trains a neural network from forward passes, with a dither for each example.

    The closure returns one loss for each example, or for each token as (examples, tokens), and
    ``step`` returns their mean. A step costs ``probes + 1`` forward passes, or about two if it is
    guided.

    Args:
        model: The network that the closure runs.
        params: Parameters or groups, as in torch. By default, all of the model's that require grad.
        lr: The length of a step, without a unit. One default serves small and large models.
        kappa: The inverse temperature of the paper's noise. ``math.inf`` adds none.
        probes: Dithered forward passes in a step.
        seed: Seeds the dither. By default it is drawn from torch's global generator.
        distributed: "data" if each rank has its own part of the batch, or "off".
        weight_decay: The factor of an L2 penalty, as in Adam and SGD.
        maximize: Whether to raise the closure's values, such as rewards.
        guided: Whether to use the guided step, which serves a model with a residual stream. None
            uses it where it is found and the loss confirms it. True raises where it cannot be used.
        head: The module that reads the stream and gives the logits, or its name. It is
            needed only if the search finds the wrong one.
    """

    _SAVED_AS = "LayerwiseSLBA"
    _FORMAT_VERSION = FORMAT_VERSION
    _SHARED_SETTINGS = ("probes",)
    _PICKLED = ("model", "_last", "guided", "head", "_takes_all")
    _LEAST_USUAL_LR = 3e-3

    # An optimizer that was pickled whole before these arguments existed lacks them.
    guided: bool | None = None
    head: str | None = None
    _takes_all = False
    _last: _LastStep
    #: A trainer's closure sets it to the share of its loss that belongs to no example.
    _shared_share = 0.0

    def __init__(
        self,
        model: nn.Module,
        params: ParamsT | None = None,
        lr: float = USUAL_LR,
        kappa: float = math.inf,
        *,
        probes: int = 8,
        seed: int | None = None,
        distributed: str = "data",
        weight_decay: float = 0.0,
        maximize: bool = False,
        guided: bool | None = None,
        head: str | nn.Module | None = None,
    ) -> None:
        if not isinstance(model, nn.Module):
            raise TypeError(
                f"LayerwiseSLBA needs the model itself, but got a {type(model).__name__}. Write "
                "`LayerwiseSLBA(model)`, or `LayerwiseSLBA(model, params)` to train a part of it. "
                "For skorch or a trainer, use its adapter from torch_slba.integrations."
            )
        self.model = model
        if guided is not None and not isinstance(guided, bool):
            raise TypeError(f"guided must be True, False or None, not {guided!r}.")
        self.guided, self.head = guided, None if head is None else _name_of(head, model)
        self.probes = settings.require_count("probes", probes, 2)
        settings.require_choice("distributed", distributed, ("data", "off"))
        self._takes_all = params is None
        if params is None:
            params = [p for p in model.parameters() if p.requires_grad]
            parameters.require_trainable([{"params": params}])
        defaults = {"lr": lr, "kappa": kappa, "weight_decay": weight_decay, "maximize": maximize}
        super().__init__(params, defaults, LayerwiseRun, seed, distributed)

    @property
    def replays(self) -> int:
        """Calls of the closure so far that ran only the model's head. They are no evaluations."""
        return self._run.replays

    @property
    def length_ratio(self) -> float:
        """The best length of the recent moves over the length that they took.

        Above 1 they were too short, and below 0.5 they raised the loss. NaN until it is measured.
        """
        return self._run.history.length_ratio

    def summary(self) -> str:
        """A Markdown table of the parameters: how each is trained, and if it is not, why not."""
        return as_markdown(self._summary_rows(), self._run.status(self._last.guided))

    def report(self) -> Report:
        """The figures of the last step. Radius, slope and curvature are relative to the outputs."""
        run, last = self._run, self._last
        layout = self._layout_of(range(len(self.param_groups)))
        weights = {member.parameter: member.parameter.detach() for member in layout.members}
        squares = float(on_host(last.changes).sum()) if last.changes else 0.0
        # These figures are the plain dither's, and the guide may leave nothing to it.
        statistics = run.dither.of_loop(is_wide=bool(run.dither.radii))
        has_dither = bool(run.dither.loops) or run.guide.structure is None
        return Report(
            steps=run.steps,
            evaluations=run.evaluations,
            skipped_steps=run.skipped_steps,
            loss=last.loss,
            chain_losses=(),
            lr=last.lr,
            kappa=last.kappa,
            radius=statistics.radius if has_dither else math.nan,
            slope=statistics.slope if has_dither else math.nan,
            curvature=statistics.curvature if has_dither else math.nan,
            time_step=statistics.time_step if has_dither else math.nan,
            move=math.sqrt(squares / max(layout.entries, 1)),
            constraint_error=max(layout.constraint_errors(weights), default=0.0),
            length_ratio=self.length_ratio,
        )

    def __getstate__(self) -> dict[str, Any]:
        # As plain values, so that a pickle does not depend on where the run's classes live.
        record = self._record() | {"format_version": self._FORMAT_VERSION}
        return super().__getstate__() | {"_run": record}

    def __setstate__(self, state: dict[str, Any]) -> None:
        # Torch's `load_state_dict` comes here too, without a run.
        if (run := state.get("_run")) is not None:
            state = state | {"_run": from_record(run if isinstance(run, dict) else as_record(run))}
        super().__setstate__(state)

    def _summary_rows(self) -> list[Row]:
        return list(
            summary_rows(self.model, self.param_groups, self._run.status(self._last.guided))
        )

    def _last_changes(self) -> list[tuple[Tensor, Tensor]]:
        """Parameters, each with a sum of squared changes. A weight's includes its bias's."""
        trained, last = self._all_parameters(), self._last
        return [
            (trained[p], change) for p, change in zip(last.positions, last.changes, strict=False)
        ]

    @torch.compiler.disable
    @torch.no_grad()
    def _step(self, closure: Closure) -> Tensor:
        parameters.require_trainable(self.param_groups)
        members, trained = TrainedParameters(self.param_groups, self.model), self._all_parameters()
        ranks = self._join_ranks(next(p.device for p in trained if p.requires_grad))
        chosen = Settings(
            self.model, trained, self.probes, self.guided, self.head, lambda: self._shared_share
        )
        measured = measure(closure, self._run, members, chosen, ranks)
        (run, _, updates, warnings, replaced), centre, _, probes, like = measured
        with np.errstate(invalid="ignore"):
            last = _LastStep(float(centre.mean()), *self._read_schedule())
        is_finite = math.isfinite(last.loss) and bool(np.isfinite(probes).all())
        run = replace(run, steps=self.steps + 1)
        if members.by_id or not is_finite:
            run = self._health.review(run, *_largest_changes(measured))
        if members.by_id and is_finite:
            status = run.status(self._last.guided)
            history, found = diagnosis.review(run.history, status, members, centre)
            run, warnings = replace(run, history=history), [*warnings, *found]
        for warning in (*warnings, *self._left_out(trained)):
            self._health.warn_once(warning)
        with deferring_interrupt(), torch._C._DisableAutocast():
            for position, values in replaced.items():
                members[position].parameter.copy_(values)
            if is_finite:
                last = last._replace(
                    **write(updates, Draws(run.seed, self.steps, "move"))._asdict()
                )
            if run.guide.structure is not None and not last.guided:
                last = last._replace(guided=self._last.guided)
            self._run, self._last = run, last
        return like.new_tensor(last.loss)

    def _left_out(self, trained: list[Tensor]) -> list[str]:
        """A warning, if the optimizer was to train the whole model and now misses a part of it."""
        if not self._takes_all:
            return []
        given = set(trained)
        names = [n for n, p in self.model.named_parameters() if p.requires_grad and p not in given]
        if not names:
            return []
        return [
            f"LayerwiseSLBA does not train {names[0]}{' and others' * (len(names) > 1)}: it took "
            "only the parameters that required grad when it was built. Add those that were "
            "unfrozen or added since with `optimizer.add_param_group({'params': ...})`, or build "
            "it as `LayerwiseSLBA(model, model.parameters())`, which follows requires_grad."
        ]

    def _record(self) -> dict[str, Any]:
        return to_record(self._run)

    def _read_saved(
        self, record: dict[str, Any], entries: checkpoint.Entries
    ) -> tuple[LayerwiseRun, checkpoint.Entries]:
        return from_record(record), {}

    def _forget_last_step(self) -> None:
        self._last = _LastStep(math.nan, *self._read_schedule())


@np.errstate(invalid="ignore")
def _largest_changes(measured: Measured) -> tuple[Array, Array | None, Array]:
    """The three measurements as those of a single chain, for `Health.review`."""

    def largest(losses: Array) -> Array:
        return np.abs(losses - measured.centre).max(axis=-1, keepdims=True)

    repeat = None if measured.repeat is None else largest(measured.repeat)
    return largest(measured.centre), repeat, largest(measured.probes)


def _name_of(head: str | nn.Module, model: nn.Module) -> str:
    """Wrappers such as PEFT's put more in front of a name, so its end will do."""
    for name, module in model.named_modules():
        if module is head or (isinstance(head, str) and f".{name}".endswith(f".{head}")):
            return name
    shown = repr(head) if isinstance(head, str) else f"a {type(head).__name__}"
    raise ValueError(
        f"head is {shown}, which is no module of the model. Give the module, or its name in "
        "`model.named_modules()`."
    )
