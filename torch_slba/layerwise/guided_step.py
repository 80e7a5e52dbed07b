"""The pipeline for the guide. docs/guided.md derives it."""

import zlib
from collections.abc import Iterator, Mapping
from dataclasses import replace

import torch

from torch_slba.layerwise.agreement import Name, agreement
from torch_slba.layerwise.contracts.factors import StepSize
from torch_slba.layerwise.contracts.parameters import USUAL_LR, TrainedParameters
from torch_slba.layerwise.contracts.sites import Kind
from torch_slba.layerwise.estimators.stream.estimate import estimate
from torch_slba.layerwise.estimators.stream.guesses import Guess, gather_guesses
from torch_slba.layerwise.estimators.stream.replays import Replays
from torch_slba.layerwise.layout.passes import Passes
from torch_slba.layerwise.length.rate import Rate, damp_spike
from torch_slba.layerwise.moves import metric
from torch_slba.layerwise.moves.choice import move_for, observe
from torch_slba.layerwise.numerics.draws import Draws
from torch_slba.layerwise.run import Guide, LayerwiseRun
from torch_slba.layerwise.trials import Trials
from torch_slba.layerwise.updates import Outcome, Update
from torch_slba.transfers import on_host

# So many entries of each of the model's arguments tell one batch from another.
_ENTRIES = 4096


def guided_step(
    run: LayerwiseRun, members: TrainedParameters, passes: Passes
) -> tuple[Outcome, set[int] | None]:
    """Also the positions that it trains, or None if no parameter may move in this step."""
    guide, steps, ranks = run.guide, run.guide.stream.steps, passes.ranks
    assert guide.structure is not None
    replays = Replays(passes, guide.structure, is_tentative=not steps)
    draws = Draws(run.seed, run.steps, ranks.rank, "guide")
    found = estimate(guide.stream, replays, draws, next(iter(members)).group.maximize)
    if found is None:
        return Outcome(run), None

    # The factors of all ranks, and their metric.
    head = _free_head(found.guesses, guide, passes)
    own = [guess.unscaled() if guess.name == head else guess for guess in found.guesses]
    joined, moments = gather_guesses(own, ranks), dict(guide.moments)
    for guess in joined:
        if len(sample := guess.sample(members.leader(guess.site))):
            old = moments.get(guess.name, ())
            _, moments[guess.name] = observe(guess.site, members, sample, old, steps, metric.GUIDED)
    # The trials' passes need the memory.
    own, joined = ([guess.without_sample() for guess in each] for each in (own, joined))
    found = found._replace(guesses=own)
    # A first step only measures the moments.
    names = {guess.name for guess in joined} & guide.moments.keys()

    # The length.
    evidence = guide.evidence.updated(found.sums, *_checksums(passes), steps)
    evidence = evidence._replace(is_alone=ranks.count * passes.batch.examples == 1)
    (damping, error), earlier = damp_spike(found.error, guide.error, steps), guide.earlier
    if evidence.needs_support:
        slope, earlier = agreement(joined, earlier, guide.moments, members, damping)
        evidence = evidence.with_slope(ranks.gather(slope)[0])
    rate, head_rate, bounds = guide.rate, guide.head_rate, evidence.bounds
    if evidence.is_fixed != guide.evidence.is_fixed:
        # The rate of one kind of trial does not hold for the other.
        rate = head_rate = Rate()
    trials = Trials(replays, members, guide.moments, evidence, damping, run.dither.rounding or 0)
    rate, below = rate.at_gain(found.head_gain), [g for g in own if g.name in names - {head}]
    if below and rate.is_due(steps):
        rate = trials.of_writers(rate, below, found.first_rate)
    lengths = dict.fromkeys(names, rate.step(bounds))
    if head in names:
        head_rate = trials.of_head(head_rate, next(g for g in own if g.name == head))
        lengths[head] = head_rate.step(bounds)

    lengths = {name: damping * length / USUAL_LR for name, length in lengths.items()}
    updates = _updates(joined, lengths, guide.moments, members)
    guide = guide._replace(
        stream=found.state,
        moments=moments,
        evidence=evidence,
        earlier=earlier,
        rate=rate,
        head_rate=head_rate,
        error=error,
    )
    outcome = Outcome(replace(run, guide=guide), trials.losses)
    if evidence.must_wait:
        return outcome, None
    trained = {position for guess in joined for position in guess.site.positions}
    return outcome._replace(updates=updates), trained


def _updates(
    guesses: list[Guess],
    lengths: Mapping[Name, float],
    moments: Mapping[Name, metric.Statistics],
    members: TrainedParameters,
) -> Iterator[Update]:
    """``lengths`` are for an lr of 1."""
    for guess in guesses:
        if length := lengths.get(guess.name):
            member, known = members.leader(guess.site), moments[guess.name]
            move = move_for(guess.site, members, guess.factors(member), known, metric.GUIDED)
            size = length * member.group.lr
            time_step = size * guess.scale.to(move.factors.errors)
            gain = size if member.group.maximize else -size
            yield Update(move, StepSize(gain, time_step), guess.layer)


def _free_head(guesses: list[Guess], guide: Guide, passes: Passes) -> Name | None:
    """The guess with a rate of its own. Without: `head_rate`.

    At the rate of rotations, or of writers that are held back, a new head hardly grows. Other
    weights can do the head's work themselves, and learn more in the long run under a slow head.
    """
    assert guide.structure is not None
    head, rotates = guide.structure.tail[-1], any(g.site.kind == Kind.ROTATION for g in guesses)
    if not (guide.head_rate.trials or guide.rate.is_held_back or passes.ranks.any(rotates)):
        return None
    own = (guess for guess in guesses if guess.layer == head and guess.site.kind != Kind.ROTATION)
    # No replay would show the change of a tied embedding.
    tables = {site.weight for site in passes.survey.sizes if site.kind == Kind.TABLE}
    return next((guess.name for guess in own if not guess.site.positions & tables), None)


def _checksums(passes: Passes) -> tuple[int, int]:
    """Of all ranks' arguments of the model, and of their losses."""
    tensors = [each.flatten() for each in passes.survey.arguments if each.numel()]
    samples = [
        each[torch.arange(_ENTRIES, device=each.device) * len(each) // _ENTRIES].real.float()
        for each in tensors
    ]
    own = on_host(samples).tobytes() if samples else b"", passes.centre.tobytes()
    arguments, losses = zip(*passes.ranks.gather([*map(zlib.crc32, own)]), strict=True)
    # A list, as older saved states summed it, so that their fixed batch is still recognised.
    return zlib.crc32(repr([*arguments]).encode()), zlib.crc32(repr(losses).encode())
