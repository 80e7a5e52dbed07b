"""What an optimizer remembers. A step builds a new record, so a failed one changes nothing."""

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from torch import Tensor

from torch_slba.arrays import Array, Mask
from torch_slba.chart.chart import Points
from torch_slba.optimizers.move import Move
from torch_slba.report import Report
from torch_slba.tuning.state import Estimates, TunerState


@dataclass(frozen=True)
class Counters:
    """What every optimizer keeps of its run."""

    seed: int
    steps: int = 0
    evaluations: int = 0
    skipped_steps: int = 0
    skipped_in_a_row: int = 0
    #: Whether the loss has ever depended on the parameters.
    responds: bool = False
    #: Whether two calls at one point have been compared, and whether they differed.
    checked: bool = False
    noisy: bool = False


@dataclass(frozen=True)
class Run(Counters):
    """All that the next step depends on, apart from the parameters and their groups."""

    tuning: Estimates = field(kw_only=True)
    #: Whether the loss reads embeddings by lookup alone. None until that has been measured.
    lookup_only: bool | None = field(default=None, kw_only=True)
    #: Whether AdaptiveSLBA has found the loss to be noisy or stepped, and probes in pairs.
    rough: bool = field(default=False, kw_only=True)
    #: Whether it has found a policy in a simulator. That is rough too, and takes longer steps.
    episodic: bool = field(default=False, kw_only=True)

    def __setstate__(self, state: dict[str, Any]) -> None:
        """An optimizer that was pickled whole in format 1 holds its tuning as a dict."""
        tuning = state["tuning"]
        if isinstance(tuning, dict):
            kind = TunerState if "next_radius" in tuning else Estimates
            tuning = kind.load(state | {"format_version": 1})
        vars(self).update(state, tuning=tuning)


@dataclass(frozen=True)
class Proposal:
    """Where a step would end, and what it measured on the way."""

    end: Points
    #: The losses away from the centre, shaped (probes, chains).
    losses: Array
    tuning: Estimates
    rough: bool = False
    move: Move | None = None
    #: The chains that go to ``end`` although a loss of theirs was not finite.
    retreating: Mask | bool = False
    episodic: bool = False


@dataclass(frozen=True)
class LastStep:
    """The raw figures of a report. The distances stay on their device until one is asked for."""

    losses: Array
    lr: tuple[float, ...]
    kappa: tuple[float, ...]
    distances: Tensor | None = None
    entries: int = 1


def summarize(run: Run, last: LastStep, chains: int | None, constraint_error: float) -> Report:
    distances = [] if last.distances is None else last.distances.tolist()
    return Report(
        steps=run.steps,
        evaluations=run.evaluations,
        skipped_steps=run.skipped_steps,
        loss=_finite_mean(last.losses),
        chain_losses=() if chains is None else tuple(last.losses.tolist()),
        lr=last.lr,
        kappa=last.kappa,
        radius=_finite_mean(run.tuning.radius),
        slope=_finite_mean(run.tuning.slope),
        curvature=abs(_finite_mean(run.tuning.curvature)),
        time_step=_finite_mean(run.tuning.time_step),
        move=math.hypot(*distances) / math.sqrt(last.entries),
        constraint_error=constraint_error,
    )


def _finite_mean(values: Array) -> float:
    finite = values[np.isfinite(values)]
    return float(finite.mean()) if finite.size else math.nan
