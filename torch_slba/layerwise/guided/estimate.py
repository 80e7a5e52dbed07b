"""One guided step: the error at the top, the writers' shares, the moves, and their length."""

import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from functools import partial
from typing import TypeVar

import numpy as np

from torch_slba.arrays import Array
from torch_slba.evaluation.ranks import Ranks
from torch_slba.layerwise.capture.sites import TrainedParameters
from torch_slba.layerwise.estimators.base import Estimate, Update
from torch_slba.layerwise.guided.layers import Layer, Name, collect_layers, gather_layers
from torch_slba.layerwise.guided.length import Length, Probed
from torch_slba.layerwise.guided.moves import Statistics
from torch_slba.layerwise.guided.probe import Trial, try_moves
from torch_slba.layerwise.guided.replays import Replays
from torch_slba.layerwise.guided.shares import blended, used_writers
from torch_slba.layerwise.guided.state import Guide
from torch_slba.layerwise.guided.structure import Structure, Unguided
from torch_slba.layerwise.guided.top import Top, measure_top
from torch_slba.layerwise.guided.trace import Trace
from torch_slba.layerwise.pacing.check import USUAL_LR
from torch_slba.layerwise.probing.draws import Draws
from torch_slba.layerwise.probing.passes import Passes
from torch_slba.layerwise.state import LayerwiseRun
from torch_slba.transfers import on_host

Value = TypeVar("Value")

# Errors above this many times their running RMS move the weights no further.
_LARGEST_ERROR_RATIO = 2


class NoSignal(Unguided):
    """It may come later, as below a head that starts at zero."""


def estimate_by_guide(
    run: LayerwiseRun,
    structure: Structure,
    members: TrainedParameters,
    passes: Passes,
    trace: Trace,
    replays: Replays,
) -> Estimate:
    """Raises Unguided on all ranks, or on none."""
    guide, ranks = run.guide, passes.ranks
    agreed = partial(_agreed, ranks, replays)
    draws = Draws(run.seed, run.steps, ranks.rank, "guide")

    top = agreed(lambda: measure_top(run.guide, structure, trace, replays, draws))
    own = (
        top.shares,
        len(top.tokens.live),
        float(top.direction.square().sum()),
        top.errors.top_shift,
    )
    measured, counts, squares, top_shifts = zip(*ranks.gather(own), strict=True)
    count, square = sum(counts), sum(squares)
    if not 0 < square < math.inf:
        if guide.steps:
            return Estimate(run, [])
        raise NoSignal("no loss responds smoothly to the top of the stream", False)
    guide = guide._replace(
        shares=blended(guide.shares, [pair for each in measured for pair in each]),
        turn=guide.turn + len(measured[0][1:]),
        error_squares=ranks.sum(top.squares) / ranks.count,
    )
    if not (writers := used_writers(structure, guide.shares)):
        raise Unguided(
            "the error at the top of the stream fits none of the trained layers that write to it. "
            "Train later ones too"
        )

    layers = agreed(lambda: collect_layers(guide, structure, members, trace, replays, top, count))
    joined = gather_layers(layers, ranks)
    # Moments that were fitted to this batch would hide what the move does to any other.
    earlier, moments = guide.moments, _observed(guide, joined)
    layers, joined = ({n: each[n] for n in each if n in earlier} for each in (layers, joined))

    error = math.sqrt(square / count)
    damping = min(_LARGEST_ERROR_RATIO * guide.error / error, 1) if guide.error else 1.0
    repetition = guide.repetition.updated(passes, guide.length.stands_still)
    # The rate of one kind of probe does not hold for the other.
    length = guide.length if repetition.is_known == guide.repetition.is_known else Length()
    length = length.at_gain(_gain_of_head(structure, joined, top, ranks))
    probes = []
    if repetition.is_known:
        layers = {name: layer.in_sample() for name, layer in layers.items()}
    if joined and length.is_due(guide.steps):
        if length.probes:
            rate = length.probe_rate(max(*ranks.gather(passes.survey.rounding), run.rounding or 0))
        else:
            alignment = sum(guide.shares[key].alignment for key in writers)
            rate = top_shifts[0] * math.sqrt(len(top.squares)) / (alignment * error)
        reader = structure.tail[1]
        trial = agreed(lambda: try_moves(layers, earlier, damping * rate, reader, trace, replays))
        length = _checked(length, trial, rate, next(iter(members)).rule.maximize, passes)
        probes = [_by_example(each, passes.centre) for each in (trial.against, trial.along)]

    rate = damping * length.step(guide.steps) / USUAL_LR
    error = guide.error + guide.newest_share * (damping * error - guide.error)
    guide = guide._replace(
        steps=guide.steps + 1, moments=moments, length=length, error=error, repetition=repetition
    )
    return Estimate(replace(run, guide=guide), probes, _updates(joined, earlier, rate))


def _agreed(ranks: Ranks, replays: Replays, measure: Callable[[], Value]) -> Value:
    """The result of a measurement, or on all ranks the first reason that one of them gave up."""
    results, reason = [], None
    try:
        with replays.in_turn():
            results.append(measure())
    except Unguided as failure:
        reason = str(failure), failure.is_worth_a_warning
    if reasons := [each for each in ranks.gather(reason) if each]:
        raise Unguided(*reasons[0])
    return results[0]


def _observed(guide: Guide, layers: Mapping[Name, Layer]) -> dict[Name, Statistics]:
    moments = dict(guide.moments)
    for name, layer in layers.items():
        move, sample = layer.move, layer.inputs.sample
        if len(sample):
            moments[name] = move.observed(moments.get(name), sample, guide.newest_share)
    return moments


def _gain_of_head(
    structure: Structure, layers: Mapping[Name, Layer], top: Top, ranks: Ranks
) -> float:
    """The squared error at the top of the stream over that in a trained head's outputs."""
    trained = [key for key in structure.tail[1:] if any(key == name[0] for name in layers)]
    if not trained:
        return 0.0
    errors = top.errors.outputs
    own = [top.direction * errors[structure.tail[0]], errors[trained[-1]].square()]
    below, above = np.sum(ranks.gather(on_host([each.nansum() for each in own])), 0).tolist()
    return below / above if above else 0.0


def _checked(length: Length, trial: Trial, rate: float, maximize: bool, passes: Passes) -> Length:
    forward, backward = (-trial.along, -trial.against) if maximize else trial[:2]
    slopes = (backward - forward).reshape(len(passes.centre), -1).sum(1) / 2
    variance = len(slopes) * slopes.var(ddof=1) if len(slopes) > 1 else 0.0
    own = forward.sum(), backward.sum(), trial.shift / passes.ranks.count, variance
    ahead, behind, shift, variance = np.sum(passes.ranks.gather(own), 0).tolist()
    probed = Probed(rate, ahead, behind, shift, math.sqrt(variance))
    return length.updated(probed) if probed.shift > 0 and np.isfinite(probed).all() else length


def _by_example(changes: Array, centre: Array) -> Array:
    return centre + changes.reshape(len(centre), -1).mean(1)


def _updates(
    layers: Mapping[Name, Layer], moments: Mapping[Name, Statistics], rate: float
) -> Iterator[Update]:
    for name, layer in layers.items() if rate else ():
        write = partial(layer.move.write, moments[name], layer.rows(), rate, layer.scale)
        yield Update(layer.move.members[0], write, (name[0], layer.move.members))
