"""One step, from top to bottom: trace the model, let the estimators probe it, and write."""

from collections.abc import Iterable, Mapping
from contextlib import nullcontext, suppress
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
from torch_slba.evaluation.snapshots import torch_generators
from torch_slba.layerwise.capture.interception import Interception
from torch_slba.layerwise.capture.sites import TrainedParameters
from torch_slba.layerwise.capture.slow import slow_parameters
from torch_slba.layerwise.estimators.base import Estimate, Update
from torch_slba.layerwise.estimators.node_perturbation import estimate_by_dither
from torch_slba.layerwise.guided.guidance import Guidance
from torch_slba.layerwise.guided.structure import Key
from torch_slba.layerwise.probing.caller import Caller
from torch_slba.layerwise.probing.draws import Draws
from torch_slba.layerwise.probing.passes import Losses, Passes
from torch_slba.layerwise.state import LayerwiseRun
from torch_slba.layerwise.update.writing import Writer


class Settings(NamedTuple):
    model: nn.Module
    #: All of the optimizer's, also those that this step does not move.
    parameters: list[Tensor]
    probes: int
    guided: bool | None
    head: str | None


class Measured(NamedTuple):
    """A step that has called the closure for the last time, and has changed nothing yet."""

    estimate: Estimate
    losses: Losses
    #: An empty tensor of the kind that the step's loss should be.
    like: Tensor


def measure(
    closure: Closure,
    run: LayerwiseRun,
    members: TrainedParameters,
    settings: Settings,
    ranks: Ranks,
) -> Measured:
    model, interception = settings.model, Interception(settings.model, members)
    tensors = chain(settings.parameters, model.parameters())
    devices = {parameter.device for parameter in tensors if not parameter.is_meta}
    names = {module: name for name, module in model.named_modules()}
    guidance = Guidance(
        model,
        members,
        torch_generators(devices),
        names,
        settings.guided,
        settings.head,
        settings.probes,
    )
    recorder, listener = guidance.first_pass(run)
    with Replay(devices) as replay, interception.hooks(), wrapping_calls():
        observer = None if listener is None else guidance.observer(listener)
        caller = Caller(closure, replay, interception, recorder, observer)
        with nullcontext() if run.checked else refusing_backward(settings.parameters):
            passes = Passes.trace(caller, ranks)
        is_finite = not ranks.any(not np.isfinite(passes.centre).all())
        replay.keep_effects(is_finite)
        repeat, estimate = None, Estimate(run, [])
        if is_finite and members.by_id:
            run, repeat = _check_closure(run, passes)
            estimate, guided_sites = guidance.estimate(run, passes, listener)
            if guided_sites is not None:
                dithered = estimate_by_dither(
                    estimate.run, members, passes, settings.probes, guided_sites
                )
                estimate = estimate.followed_by(dithered)
            if not run.checked:
                slow = slow_parameters(model, members, passes.survey, estimate.run.hidden)
                estimate = estimate._replace(warnings=(*estimate.warnings, *slow))
    evaluations, replays = (
        run.evaluations + replay.calls - caller.replays,
        run.replays + caller.replays,
    )
    run = replace(estimate.run, evaluations=evaluations, replays=replays)
    losses = passes.gather(repeat, np.array(estimate.probes or [passes.centre]))
    dtype = None if passes.losses.is_floating_point() else torch.float32
    return Measured(estimate._replace(run=run), losses, passes.losses.new_empty(0, dtype=dtype))


def _check_closure(run: LayerwiseRun, passes: Passes) -> tuple[LayerwiseRun, Array | None]:
    """Repeat the first pass, if that must show whether the closure and its frozen prefix repeat."""
    caller, ranks, known = passes.caller, passes.ranks, run.guide.prefixes
    # Ranks must skip alike, since a layer may communicate.
    first, *others = ranks.gather(caller.prefix_signature())
    prefix, repeat = first if set(others) <= {first} else None, None
    if prefix is not None and prefix not in known:
        caller.skips_prefix = True
        with suppress(Exception):
            repeat = passes.undithered()
        is_sound = not ranks.any(repeat is None or not np.allclose(repeat, passes.centre, 1e-6, 0))
        known, repeat = {**known, prefix: is_sound}, repeat if is_sound else None
    caller.skips_prefix = prefix is not None and known[prefix]
    if repeat is None and not run.checked:
        repeat = passes.undithered()
    return replace(run, guide=run.guide._replace(prefixes=known)), repeat


class Written(NamedTuple):
    #: For each update, its parameter's position and the sum of its squared changes, on the device.
    positions: tuple[int, ...] = ()
    changes: tuple[Tensor, ...] = ()
    #: The layer of each parameter that the guide moved, by position.
    guided: Mapping[int, Key] = {}


def write(updates: Iterable[Update], run: LayerwiseRun) -> Written:
    """Write the new weights."""
    draws, generators = Draws(run.seed, run.steps, "move"), {}
    positions, changes = [], []
    guided: dict[int, Key] = {}
    for update in updates:
        device, dtype = kind = (update.member.parameter.device, update.member.dtype)
        if kind not in generators:
            generators[kind] = draws.generator(device)
        writer = Writer(generators[kind], dtype)
        update.write(writer)
        positions.append(update.member.position)
        changes.append(writer.sum_of_squares)
        if update.guided is not None:
            key, members = update.guided
            guided |= {member.position: key for member in members}
    return Written(tuple(positions), tuple(changes), guided)
