"""From the error at the top of the stream to the factors of the sites that it serves."""

import math
from typing import NamedTuple

import numpy as np

from torch_slba.layerwise.contracts.stream import Unguided
from torch_slba.layerwise.estimators.stream.guesses import Guess, collect_guesses
from torch_slba.layerwise.estimators.stream.replays import Replays
from torch_slba.layerwise.estimators.stream.shares import blended, used_writers
from torch_slba.layerwise.estimators.stream.state import StreamState
from torch_slba.layerwise.estimators.stream.top import Top, measure_top
from torch_slba.layerwise.numerics.draws import Draws
from torch_slba.layerwise.numerics.running import newest_weight
from torch_slba.transfers import on_host


class NoSignal(Unguided):
    """It may come later, as below a head that starts at zero."""


class StreamEstimate(NamedTuple):
    """The figures are alike on all ranks."""

    state: StreamState
    #: With this rank's rows.
    guesses: list[Guess]
    #: The RMS of a row's error; and the number of rows, with the sums of their errors and squares.
    error: float
    sums: list[float]
    #: The squared error at the top over that in a trained head's outputs, or 0 without one.
    head_gain: float
    #: The factor on the guesses that would shift the top about as far as its measurement did.
    first_rate: float


def estimate(
    state: StreamState, replays: Replays, draws: Draws, maximize: bool
) -> StreamEstimate | None:
    """None if this batch has no error. It raises Unguided on all ranks, or on none."""
    passes, ranks = replays.passes, replays.passes.ranks
    top = replays.agreed(lambda: measure_top(state, replays, draws, maximize))
    own = [len(top.tokens.live), float(top.direction.square().sum()), *top.error_sums()]
    own += [passes.batch.examples, passes.survey.losses.size]
    measured, top_shifts, figures = zip(
        *ranks.gather((top.shares, top.errors.top_shift, own)), strict=True
    )
    count, square, *sums, examples, losses = np.sum(figures, 0).tolist()
    if not 0 < square < math.inf:
        if state.steps:
            return None
        if ranks.any(bool(top.errors.reader.nan_to_num(0, 0, 0).any())):
            raise NoSignal("the last linear layer does not read the last run of the stream")
        raise NoSignal("no loss responds smoothly to the top of the stream", False)
    shares = blended(state.shares, [pair for each in measured for pair in each])
    if not (writers := used_writers(replays.structure, shares)):
        raise Unguided(
            "the error at the top of the stream fits none of the trained layers that write to it. "
            "Train later ones too"
        )

    usual, weight = state.rows_per_example, 1.0
    if losses == examples:
        # A move is a mean over the rows. A loss for each example has shared its error among its
        # rows already, so a batch of long texts would count for less.
        usual, weight = _weighed(max(sums[0], 1) / examples, usual, state.steps)
    guesses = replays.agreed(lambda: [*collect_guesses(shares, replays, top, count / weight)])
    error, alignment = weight * math.sqrt(square / count), sum(shares[w].alignment for w in writers)
    first_rate = top_shifts[0] * math.sqrt(len(top.squares)) / (alignment * error)
    turn, squares = state.turn + len(measured[0][1:]), ranks.sum(top.squares) / ranks.count
    state = StreamState(state.steps + 1, shares, turn, squares, usual)
    return StreamEstimate(state, guesses, error, sums, _head_gain(replays, top), first_rate)


def _weighed(rows: float, usual: float, steps: int) -> tuple[float, float]:
    usual = usual + newest_weight(steps) * (rows - usual) if usual else rows
    return usual, rows / usual


def _head_gain(replays: Replays, top: Top) -> float:
    (last, *head), errors = replays.structure.tail, top.errors.outputs
    if not (
        trained := [each for each in head if each in errors and replays.trace.runs[0][each].sites]
    ):
        return 0.0
    own = on_host([(top.direction * errors[last]).nansum(), errors[trained[-1]].square().nansum()])
    below, above = np.sum(replays.passes.ranks.gather(own), 0).tolist()
    return below / above if above else 0.0
