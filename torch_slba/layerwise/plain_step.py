"""The pipeline for the plain dither. docs/layerwise.md derives it."""

import math
from collections.abc import Collection, Iterator, Set
from dataclasses import replace

import numpy as np
from torch import Tensor

from torch_slba.layerwise.contracts.factors import StepSize
from torch_slba.layerwise.contracts.parameters import USUAL_LR, TrainedParameter, TrainedParameters
from torch_slba.layerwise.contracts.runner import Request
from torch_slba.layerwise.contracts.shifts import Lazy
from torch_slba.layerwise.contracts.sites import Kind, Site
from torch_slba.layerwise.estimators.dither.estimate import DitherEstimate, estimate
from torch_slba.layerwise.estimators.dither.loop import Loop
from torch_slba.layerwise.estimators.dither.targets import find_targets
from torch_slba.layerwise.layout.passes import Passes
from torch_slba.layerwise.length import check
from torch_slba.layerwise.length.gain import gain
from torch_slba.layerwise.length.parabolas import Parabolas
from torch_slba.layerwise.length.progress import Progress
from torch_slba.layerwise.moves import metric
from torch_slba.layerwise.moves.choice import move_for, observe
from torch_slba.layerwise.numerics.draws import Draws
from torch_slba.layerwise.numerics.running import FAST, newest_weight
from torch_slba.layerwise.run import LayerwiseRun, MoveState, Stretch
from torch_slba.layerwise.updates import Outcome, Update

# A narrow model has at most this many dithered outputs for each slope that a step measures.
_NARROW = 8

_UNATTRIBUTED = (
    "A dither of one example changes the other examples' losses as much as its own, so only their "
    "mean is used, and training is slow. Return the losses in the order of the batch, with the "
    "examples on the first axis."
)


def plain_step(
    run: LayerwiseRun, members: TrainedParameters, passes: Passes, probes: int, excluded: Set[Site]
) -> Outcome:
    """Train all sites but the ``excluded``, which the guide serves."""
    draws = Draws(run.seed, run.steps, passes.ranks.rank)
    state, targets = find_targets(run.dither.reopened(), members, passes, excluded, draws)
    if excluded and not targets.sizes:
        return Outcome(run)
    lengthening = run.check.factor_on(state.statistics.length)
    loop = Loop(state, members, passes, targets, draws, probes, lengthening)
    loop.plan([run.seed, run.steps])
    run = _check_length(run, loop.scales, members, passes)
    if run.check.factor > 1 or any(scale.boost > 1 for scale in loop.scales.values()):
        loop.balance()
    loop.probe()
    found, share = estimate(loop), 1.0
    if excluded and not found.has_feedback and not is_needed_always(loop.scales, found.slopes):
        # Beside a guide the dither runs too seldom for its noise to average out, or to be checked.
        share = math.sqrt(found.slopes / (found.slopes + sum(site.width for site in loop.scales)))
    if found.loss is not None:
        # A sampler's loss is meant to rise and fall.
        run = replace(
            run, progress=Progress() if members.is_sampling else run.progress.updated(found.loss)
        )
    run, warnings = replace(run, dither=found.state), [_UNATTRIBUTED] * loop.is_unattributed
    return Outcome(run, list(loop.losses), _updates(run, loop, found, share), warnings)


def is_needed_always(sites: Collection[Site], slopes: float) -> bool:
    """Whether the dither must run in each guided step, as for a small model that starts untrained.

    No guide reaches its embeddings, and in so narrow a model the dither trains them quickly.
    """
    outputs = sum(site.width for site in sites)
    return any(site.kind == Kind.TABLE for site in sites) and outputs <= _NARROW * slopes


def _updates(
    run: LayerwiseRun, loop: Loop, found: DitherEstimate, share: float
) -> Iterator[Update]:
    members, statistics = loop.members, found.state.statistics
    is_sampling = members.is_sampling
    share *= run.check.factor_on(statistics.length)
    for site, factors, sample in found.factors:
        old, scale = run.moves.get(site), loop.scales[site].value
        uses, known = (0, ()) if old is None else (old.uses, old.statistics)
        known, kept = observe(site, members, sample.inputs, known, uses, metric.PLAIN)
        move = move_for(site, members, factors, known, metric.PLAIN)
        move.held = loop.targets.held.get(move.member.parameter)
        move.boost_mean(sample, 0.0 if is_sampling else statistics.mean_share)

        effect = (move.effect(sample) / (scale * statistics.length) ** 2).nan_to_num(0, 0, 0)
        if old is not None:
            effect = old.effect.to(effect).lerp(effect, newest_weight(uses, FAST, is_sampling))
        run.moves[site] = MoveState(uses + 1, effect, kept)
        # Rows that follow no example read only the batch's mean loss, with one slope for each mode.
        is_mean_only = site not in loop.attributed and site.kind != Kind.DIRECT
        slopes = loop.vertices.shape[1] if is_mean_only else found.slopes
        steps, group = 0 if is_sampling else statistics.measurements, move.member.group
        lr = group.lr * share * run.progress.damping(group.maximize)
        size = lr * gain(effect, steps, slopes, move.turns, statistics.is_stepped)
        time_step = size * (statistics.time_step * scale**2)
        yield Update(move, StepSize(size if group.maximize else -size, time_step))


def _check_length(
    run: LayerwiseRun, sites: Collection[Site], members: TrainedParameters, passes: Passes
) -> LayerwiseRun:
    """Count this step, after retracing the earlier ones if that is due."""
    if not (moved := [members[p] for p in sorted({p for site in sites for p in site.positions})]):
        return run
    is_small = sum(member.parameter.numel() for member in moved) <= check.RULE.most_entries
    # A sampler's loss is meant to rise and fall, and so is that of a game.
    if not is_small or members.is_sampling or members.is_game:
        return replace(run, check=check.LengthCheck(), stretch=None)
    stretch, checked = run.stretch, run.check
    if stretch is not None and stretch.steps >= check.RULE.period:
        # Rounding would decide the curvature of a much shorter move.
        if (lr := stretch.lr / stretch.steps) >= USUAL_LR / 30:
            along_moves = _retrace(stretch, moved, passes)
            checked = checked.updated(along_moves, lr, run.dither.statistics.length)
        stretch = None
    start, steps, lr = stretch or Stretch({m.position: m.parameter.detach().clone() for m in moved})
    lr += max(member.group.lr for member in moved)
    return replace(run, check=checked, stretch=Stretch(start, steps + 1, lr))


def _retrace(stretch: Stretch, moved: list[TrainedParameter], passes: Passes) -> Parabolas:
    """Through the losses of all ranks' examples at the stretch's start, halfway and now."""
    start = stretch.start
    known = {m.position: m for m in moved if m.position in start}
    known = {p: m for p, m in known.items() if start[p].shape == m.parameter.shape}

    def at_start(position: int) -> Tensor:
        return start[position].to(known[position].parameter, copy=True)

    def halfway(position: int) -> Tensor:
        member, now = known[position], known[position].widened()
        return member.geometry.project(start[position].to(now).lerp(now, 0.5)).to(member.parameter)

    own = [passes.run(Request(weights=Lazy(known, values))) for values in (at_start, halfway)]
    losses = passes.gather(own)[0] * (-1 if moved[0].group.maximize else 1)
    now, before, middle = losses[:, np.isfinite(losses).all(0)]
    return Parabolas.through(before - middle, now - middle).from_behind()
