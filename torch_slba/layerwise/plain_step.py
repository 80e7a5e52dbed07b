"""The pipeline for the plain dither. docs/layerwise.md derives it."""

import math
from collections.abc import Collection, Iterator, Set
from dataclasses import replace
from itertools import chain

import numpy as np
from torch import Tensor

from torch_slba.dither.fourier import fourier_loop
from torch_slba.layerwise.contracts.factors import StepSize
from torch_slba.layerwise.contracts.parameters import USUAL_LR, TrainedParameter, TrainedParameters
from torch_slba.layerwise.contracts.runner import Request
from torch_slba.layerwise.contracts.shifts import Lazy
from torch_slba.layerwise.contracts.sites import Kind, Site
from torch_slba.layerwise.estimators.dither import episodes
from torch_slba.layerwise.estimators.dither.coupling import Coupling
from torch_slba.layerwise.estimators.dither.estimate import DitherEstimate, estimate
from torch_slba.layerwise.estimators.dither.loop import Loop
from torch_slba.layerwise.estimators.dither.penalty import Penalty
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
from torch_slba.layerwise.tiny_start import stretch_tiny_weights
from torch_slba.layerwise.updates import Outcome, Update

# A narrow model has at most this many dithered outputs for each slope that a step measures.
_NARROW = 8

_UNATTRIBUTED = (
    "A dither of one example changes the other examples' losses as much as its own, so only their "
    "mean is used, and training is slow. Return the losses in the order of the batch, with the "
    "examples on the first axis."
)
UNGUIDED_TERM = (
    "A part of the loss, such as a penalty on the weights or a router's balance, is not a sum over "
    "examples. The guided step does not minimize that part in the layers that it trains. Use "
    "weight_decay for a penalty, or pass guided=False."
)


def plain_step(
    run: LayerwiseRun, members: TrainedParameters, passes: Passes, probes: int, excluded: Set[Site]
) -> Outcome:
    """Train all sites but the ``excluded``, which the guide serves."""
    draws = Draws(run.seed, run.steps, passes.ranks.rank)
    state, targets = find_targets(run.dither.reopened(), members, passes, excluded, draws)
    if excluded and not targets.sizes:
        return Outcome(run)
    is_first = not (state.loops or run.moves or excluded or members.is_sampling or members.is_game)
    if is_first and (outcome := stretch_tiny_weights(run, targets.sizes, members, passes)):
        return outcome
    run = _check_length(replace(run, dither=state), targets.sizes, members, passes)
    if state.needs_radii(targets.sizes.keys()):
        own = Draws(run.seed, run.steps, passes.ranks.rank, "radii")
        lengthening = run.check.factor_on(state.statistics.length)
        state = Loop(state, members, passes, targets, own, probes, lengthening).measure_radii()

    penalty = None
    if targets.penalized:
        own = Draws(run.seed, run.steps, passes.ranks.rank, "penalty")
        penalty = Penalty(members, passes, targets, fourier_loop(probes - 1), own)

    rough, ends = targets.sizes.keys() & (state.radii or {}), []
    for sites in [own for own in (rough, targets.sizes.keys() - rough) if own] or [rough]:
        lengthening = run.check.factor_on(state.statistics.length)
        part, is_wide = targets.only(sites), bool(sites & rough)
        loop = Loop(state, members, passes, part, draws, probes, lengthening, is_wide)
        loop.plan([run.seed, run.steps])
        if run.check.factor > 1 or any(scale.boost > 1 for scale in loop.scales.values()):
            loop.balance()
        loop.probe()
        ends.append((loop, found := estimate(loop, penalty)))
        state = found.state

    share = 1.0
    if excluded and not found.has_feedback and not is_needed_always(targets.sizes, found.slopes):
        # Beside a guide the dither runs too seldom for its noise to average out, or to be checked.
        share = math.sqrt(found.slopes / (found.slopes + sum(s.width for s in targets.sizes)))
    if found.loss is not None:
        # A sampler's loss is meant to rise and fall.
        run = replace(
            run, progress=Progress() if members.is_sampling else run.progress.updated(found.loss)
        )
    run = replace(run, dither=state._replace(loops=state.loops + 1))
    warnings = [_UNATTRIBUTED] * all(loop.is_unattributed for loop, _ in ends)
    guided = {position for site in excluded for position in site.positions}
    if guided and (guided & {*targets.direct} or Coupling.MODEL in state.couplings):
        warnings.append(UNGUIDED_TERM)
    return Outcome(
        run,
        [losses for loop, _ in ends for losses in loop.losses],
        chain.from_iterable(_updates(run, *end, share) for end in ends),
        warnings,
    )


def is_needed_always(sites: Collection[Site], slopes: float) -> bool:
    """Whether the dither must run in each guided step, as for a small model that starts untrained.

    No guide reaches its embeddings, and in so narrow a model the dither trains them quickly.
    """
    outputs = sum(site.width for site in sites)
    return any(site.kind == Kind.TABLE for site in sites) and outputs <= _NARROW * slopes


def _updates(
    run: LayerwiseRun, loop: Loop, found: DitherEstimate, share: float
) -> Iterator[Update]:
    members, statistics = loop.members, found.state.of_loop(loop.is_wide)
    is_sampling = members.is_sampling
    share *= run.check.factor_on(statistics.length)
    if found.state.is_episodic:
        share *= episodes.lengthening(statistics)
    for site, factors, sample in found.factors:
        old, scale = run.moves.get(site), loop.scales[site].value
        uses, known = (0, ()) if old is None else (old.uses, old.statistics)
        known, kept = observe(site, members, sample.inputs, known, uses, metric.PLAIN)
        move = move_for(site, members, factors, known, metric.PLAIN)
        move.held = loop.targets.held.get(move.member.parameter)
        move.boost_mean(sample, 0.0 if is_sampling else statistics.mean_share)

        effect = (move.effect(sample) / (scale * statistics.length) ** 2).nan_to_num(0, 0, 0)
        # One lucky episode can be a hundred times as steep as the next, and would stall the run.
        if old is not None and not found.state.is_episodic:
            effect = old.effect.to(effect).lerp(effect, newest_weight(uses, FAST, is_sampling))
        run.moves[site] = MoveState(uses + 1, effect, kept)
        # Rows that follow no example read only the batch's mean loss, with one slope for each mode.
        is_mean_only = site not in loop.attributed and site.kind != Kind.DIRECT
        slopes: float = loop.vertices.shape[1] if is_mean_only else found.slopes
        # Noisy moves help a policy off its plateaus, so few episodes do not shorten them.
        slopes = math.inf if found.state.is_episodic else slopes
        steps, group = 0 if is_sampling else found.state.measurements, move.member.group
        lr = group.lr * share * run.progress.damping(group.maximize)
        size = lr * gain(effect, steps, slopes, move.turns, loop.is_wide)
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
            checked = checked.updated(along_moves, lr, run.dither.length)
            if run.dither.is_episodic:
                # Those steps are lengthened already.
                checked = checked._replace(factor=min(checked.factor, 1))
        stretch = None
    start, steps, lr = stretch or Stretch({m.position: m.parameter.detach().clone() for m in moved})
    lr += max(member.group.lr for member in moved)
    return replace(run, check=checked, stretch=Stretch(start, steps + 1, lr))


def along_stretch(
    stretch: Stretch, moved: list[TrainedParameter], share: float
) -> Lazy[int, Tensor]:
    """By position, the weights at this share of the way from the stretch's start to the present."""
    start = stretch.start
    known = {m.position: m for m in moved if m.position in start}
    known = {p: m for p, m in known.items() if start[p].shape == m.parameter.shape}

    def value(position: int) -> Tensor:
        member, now = known[position], known[position].widened()
        if not share:
            return start[position].to(member.parameter, copy=True)
        return member.geometry.project(start[position].to(now).lerp(now, share)).to(
            member.parameter
        )

    return Lazy(known, value)


def _retrace(stretch: Stretch, moved: list[TrainedParameter], passes: Passes) -> Parabolas:
    """Through the losses of all ranks' examples at the stretch's start, halfway and now."""
    own = [passes.run(Request(weights=along_stretch(stretch, moved, t))) for t in (0.0, 0.5)]
    losses = passes.gather(own)[0] * (-1 if moved[0].group.maximize else 1)
    now, before, middle = losses[:, np.isfinite(losses).all(0)]
    return Parabolas.through(before - middle, now - middle).from_behind()
