"""One step of LayerwiseSLBA, from top to bottom.

    Runner  ->  Estimator  ->  Factors  ->  Move  ->  Length

A runner calls the closure with shifts. An estimator plans those passes, and turns their losses into
each site's factors. A move turns factors into a direction, and a length says how far to go.
These parts meet only in `contracts/`. `guided_step.py` and `plain_step.py` each join them for one
estimator, and the plain dither trains whatever the guide leaves.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import replace
from itertools import chain
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from torch_slba.arrays import Array
from torch_slba.evaluation.losses import Closure, refusing_backward
from torch_slba.evaluation.modules import wrapping_calls
from torch_slba.evaluation.ranks import Ranks
from torch_slba.evaluation.replay import Replay
from torch_slba.layerwise.contracts.parameters import TrainedParameters
from torch_slba.layerwise.contracts.runner import Request
from torch_slba.layerwise.contracts.stream import Structure, Unguided
from torch_slba.layerwise.guidance import Guidance
from torch_slba.layerwise.layout.passes import Passes
from torch_slba.layerwise.monitoring.slow import slow_parameters
from torch_slba.layerwise.plain_step import UNGUIDED_TERM, plain_step
from torch_slba.layerwise.retreat import retreat
from torch_slba.layerwise.run import LayerwiseRun
from torch_slba.layerwise.runners.eager.runner import EagerRunner
from torch_slba.layerwise.runners.eager.trust import Trust
from torch_slba.layerwise.updates import Outcome

# A smaller term of no example, such as a router's balance, is not worth the loss of the guide.
_MINOR_SHARE = 0.01


class Settings(NamedTuple):
    model: nn.Module
    #: All of the optimizer's, also those that this step does not move.
    parameters: list[Tensor]
    probes: int
    guided: bool | None
    head: str | None
    #: After a pass, the share of the loss that the closure knows to belong to no example.
    shared_share: Callable[[], float]


class Measured(NamedTuple):
    """A step that has called the closure for the last time, and has changed no weight yet."""

    outcome: Outcome
    #: Of the examples of all ranks: at the centre, there again if that was measured, and elsewhere.
    centre: Array
    repeat: Array | None
    probes: Array
    #: An empty tensor of the kind that the step's loss should be.
    like: Tensor


def measure(
    closure: Closure,
    run: LayerwiseRun,
    members: TrainedParameters,
    settings: Settings,
    ranks: Ranks,
) -> Measured:
    guidance = Guidance(settings.model, members, settings.guided, settings.head, settings.probes)
    trust, outcome, repeat = Trust(run.cache, run.steps, ranks), Outcome(run), None
    with _running(closure, members, settings, ranks, trust) as (runner, replay):
        with nullcontext() if run.checked else refusing_backward(settings.parameters):
            first = passes = Passes.begin(runner, ranks, guidance.question(run))
        is_finite = not ranks.any(not np.isfinite(passes.centre).all())
        replay.keep_effects(is_finite)
        if not is_finite:
            outcome = retreat(run, members, passes)
        elif members.by_id:
            is_major = settings.guided is None and settings.shared_share() > _MINOR_SHARE
            if is_major and isinstance(passes.survey.found, Structure):
                passes.survey.found = Unguided("a part of the loss belongs to no example")
            passes, outcome, excluded = guidance.step(run, passes)
            if outcome.run.guide.structure and settings.shared_share():
                outcome = outcome._replace(warnings=[*outcome.warnings, UNGUIDED_TERM])
            if excluded is not None:
                plain = plain_step(outcome.run, members, passes, settings.probes, excluded)
                outcome = outcome.followed_by(plain)
            if not run.checked:
                # A closure must give the same losses again. A second survey has shown that already.
                repeat = passes.run(Request()) if passes is first else passes.centre
                slow = slow_parameters(
                    settings.model, members, first.survey, outcome.run.dither.hidden
                )
                outcome = outcome._replace(warnings=[*outcome.warnings, *slow])
    run = replace(
        outcome.run,
        evaluations=run.evaluations + replay.calls - runner.replays,
        replays=run.replays + runner.replays,
        cache=trust.verdicts,
    )
    rows = [first.centre if repeat is None else repeat, *(outcome.losses or [first.centre])]
    losses, returned = first.gather(rows)[0], first.survey.returned
    like = returned.new_empty(0, dtype=None if returned.is_floating_point() else torch.float32)
    again = None if repeat is None else losses[1]
    return Measured(outcome._replace(run=run), losses[0], again, losses[2:], like)


@contextmanager
def _running(
    closure: Closure, members: TrainedParameters, settings: Settings, ranks: Ranks, trust: Trust
) -> Iterator[tuple[EagerRunner, Replay]]:
    tensors = chain(settings.parameters, settings.model.parameters())
    devices = {parameter.device for parameter in tensors if not parameter.is_meta}
    with Replay(devices) as replay, torch.compiler.set_stance("force_eager"), wrapping_calls():
        runner = EagerRunner(closure, settings.model, members, replay, ranks, trust)
        try:
            yield runner, replay
        finally:
            runner.restore_weights()
