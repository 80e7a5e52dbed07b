"""One guided step: the error at the top, the writers' shares, the moves, and their length."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import replace
from functools import partial

import numpy as np

from torch_slba.evaluation.ranks import Ranks
from torch_slba.layerwise.capture.sites import TrainedParameters
from torch_slba.layerwise.estimators.base import Estimate, Update
from torch_slba.layerwise.guided.layers import Layer, Name, collect_layers, gather_layers
from torch_slba.layerwise.guided.length import UNBOUNDED, Length
from torch_slba.layerwise.guided.moves import Statistics
from torch_slba.layerwise.guided.rates import Prober, free_head
from torch_slba.layerwise.guided.replays import Replays
from torch_slba.layerwise.guided.shares import blended, used_writers
from torch_slba.layerwise.guided.state import Guide
from torch_slba.layerwise.guided.structure import Structure, Unguided
from torch_slba.layerwise.guided.top import Top, measure_top
from torch_slba.layerwise.guided.trace import Trace
from torch_slba.layerwise.probing.draws import Draws
from torch_slba.layerwise.probing.passes import Passes
from torch_slba.layerwise.state import LayerwiseRun
from torch_slba.transfers import on_host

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
    draws = Draws(run.seed, run.steps, ranks.rank, "guide")

    top = replays.agreed(lambda: measure_top(run.guide, structure, trace, replays, draws))
    own = (
        top.shares,
        len(top.tokens.live),
        float(top.direction.square().sum()),
        top.errors.top_shift,
        top.error_sums(),
        (passes.batch.examples, replays.centre.size),
    )
    measured, counts, squares, top_shifts, sums, sizes = zip(*ranks.gather(own), strict=True)
    count, square = sum(counts), sum(squares)
    if not 0 < square < math.inf:
        if guide.steps:
            return Estimate(run, [])
        if ranks.any(bool(top.errors.reader.nan_to_num(0, 0, 0).any())):
            raise NoSignal("the last linear layer does not read the last run of the stream")
        raise NoSignal("no loss responds smoothly to the top of the stream", False)
    guide = guide._replace(
        shares=blended(guide.shares, [pair for each in measured for pair in each]),
        turn=guide.turn + len(measured[0][1:]),
        error_squares=ranks.sum(top.squares) / ranks.count,
        evidence=guide.evidence.updated(np.sum(sums, 0).tolist(), guide.steps),
    )
    if not (writers := used_writers(structure, guide.shares)):
        raise Unguided(
            "the error at the top of the stream fits none of the trained layers that write to it. "
            "Train later ones too"
        )

    examples, losses = map(sum, zip(*sizes, strict=True))
    guide, weight = _weighed(guide, examples) if losses == examples else (guide, 1.0)
    layers = replays.agreed(
        lambda: collect_layers(guide, structure, members, trace, replays, top, count / weight)
    )
    if (head := free_head(layers, structure.tail[-1], passes)) is not None:
        layers[head] = layers[head].unscaled()
    joined = gather_layers(layers, ranks)
    # Moments that were fitted to this batch would hide what the move does to any other.
    earlier, moments = guide.moments, _observed(guide, joined)
    joined = {name: layer for name, layer in joined.items() if name in earlier}
    layers = {name: layers[name] for name in joined}

    error = weight * math.sqrt(square / count)
    damping = min(_LARGEST_ERROR_RATIO * guide.error / error, 1) if guide.error else 1.0
    guide = _for_this_batch(guide, passes)
    if guide.repetition.is_known:
        layers = {name: layer.in_sample() for name, layer in layers.items()}
    elif max(rows for rows, *_ in sums) == 1:
        layers = {name: layer.alone() for name, layer in layers.items()}

    length = guide.length.at_gain(_gain_of_head(structure, joined, top, ranks))
    alignment = sum(guide.shares[key].alignment for key in writers)
    first_rate = top_shifts[0] * math.sqrt(len(top.squares)) / (alignment * error)
    prober = Prober(passes, trace, replays, structure, layers, earlier, damping, run.rounding or 0)
    guide, rates, probes = prober.paced(guide._replace(length=length), head, first_rate)

    error = guide.error + guide.newest_share * (damping * error - guide.error)
    guide = guide._replace(steps=guide.steps + 1, moments=moments, error=error)
    return Estimate(replace(run, guide=guide), probes, _updates(joined, earlier, rates))


def _weighed(guide: Guide, examples: float) -> tuple[Guide, float]:
    """The factor on a batch with one loss for each example.

    A move is a mean over the rows. Such a loss has shared its error among its rows already, so
    without this a batch of long texts would count for less than one of short texts.
    """
    own = guide.evidence.rows / examples
    usual = guide.rows_per_example or own
    usual += guide.newest_share * (own - usual)
    return guide._replace(rows_per_example=usual), own / usual


def _for_this_batch(guide: Guide, passes: Passes) -> Guide:
    bounds = guide.evidence.bounds
    repetition = guide.repetition.updated(passes, guide.length.stands_still, bounds != UNBOUNDED)
    if repetition.is_known != guide.repetition.is_known:
        # The rate of one kind of probe does not hold for the other.
        guide = guide._replace(length=Length(), head_length=Length())
    if repetition.is_suspected:
        # The run must be able to stand still, for equal losses to show that it repeats.
        bounds = UNBOUNDED
    return guide._replace(
        repetition=repetition,
        length=guide.length._replace(bounds=bounds),
        head_length=guide.head_length._replace(bounds=bounds),
    )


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


def _updates(
    layers: Mapping[Name, Layer], moments: Mapping[Name, Statistics], rates: Mapping[Name, float]
) -> Iterator[Update]:
    for name, layer in layers.items():
        if rate := rates[name]:
            write = partial(layer.move.write, moments[name], layer.rows(), rate, layer.scale)
            yield Update(layer.move.members[0], write, (name[0], layer.move.members))
