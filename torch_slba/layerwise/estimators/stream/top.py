"""What one rank measures at the top of the stream: parts 1 and 2 of docs/guided.md."""

from typing import NamedTuple

import torch
from torch import Tensor

from torch_slba.layerwise.contracts.runner import Request
from torch_slba.layerwise.contracts.sites import Layer
from torch_slba.layerwise.contracts.stream import Unguided
from torch_slba.layerwise.estimators.stream import shares
from torch_slba.layerwise.estimators.stream.replays import Replays
from torch_slba.layerwise.estimators.stream.state import Share, StreamState
from torch_slba.layerwise.estimators.stream.tail import Errors, measure_errors
from torch_slba.layerwise.estimators.stream.tokens import Tokens, examples_of
from torch_slba.layerwise.numerics.draws import Draws
from torch_slba.layerwise.numerics.running import newest_weight
from torch_slba.transfers import add_rows, on_host

# Bounds on the loss's change over the predicted one. A head with a norm of its own, as in BERT,
# ignores a large part of the error, and the rest is still a good guide.
_LEAST_RATIO, _LARGEST_RATIO = 0.05, 3
# The shares take a shift this much wider than a slope's. In floats that hardly changes them, and
# a narrower one is lost in the noise of int8 activations.
_WIDENING = 10


class Top(NamedTuple):
    errors: Errors
    #: The error with each feature damped by its running mean square, which ``squares`` holds.
    direction: Tensor
    squares: Tensor
    tokens: Tokens
    #: Those that were measured in this step.
    shares: list[tuple[Layer, Share]]

    def error_sums(self) -> list[float]:
        """The number of rows with an error, and the sums of its size and square over them."""
        live, pools = self.tokens.live, self.errors.pools
        sizes = self.direction.norm(dim=1)[live]
        if pools is not None:
            sizes = add_rows(sizes.new_zeros(len(pools)), pools[live], sizes)
        return on_host([sizes.count_nonzero(), sizes.sum(), sizes.square().sum()]).tolist()


def measure_top(state: StreamState, replays: Replays, draws: Draws, maximize: bool) -> Top:
    errors, tail = measure_errors(replays, draws), replays.structure.tail
    error = errors.outputs[tail[0]]
    examples, at_reader = (examples_of(replays, each, errors.losses[each]) for each in tail[:2])
    tokens = Tokens.of(replays.trace, tail[0], error, examples)
    squares = error.square().sum(0)
    squares = (squares / squares.mean()).nan_to_num_(1)
    if state.error_squares is not None:
        squares = state.error_squares.to(squares).lerp(squares, newest_weight(state.steps))
    direction, measured = error / (1 + squares), []
    if len(tokens.live) and shares.are_due(state):
        shift = direction * (errors.top_shift / direction[tokens.live].abs().mean())
        if not state.steps:
            _check(replays, error, shift / 4)
        if torch.equal(examples, at_reader):
            wanted = len(shares.watched_writers(replays.structure, state.shares))
            examples = at_reader = shares.in_pieces(examples, tokens.live, wanted)
        live = examples[tokens.live].unique().tolist()
        # The gauge shifts to one side only, so a reward and its negative must take the same one.
        side = -_WIDENING if maximize else _WIDENING
        gauge = shares.Gauge(replays, errors.reader, side * shift, examples, at_reader, live)
        measured = shares.measure_shares(gauge, state)
    return Top(errors, direction, squares, tokens, measured)


def _check(replays: Replays, error: Tensor, shift: Tensor) -> None:
    """The real loss, with the real head, must confirm the error."""
    trace, top = replays.trace, replays.structure.tail[0]
    up, down = (replays.run(Request(offsets=trace.split(top, s * shift))) for s in (1, -1))
    ratio = (up - down).sum() / 2 / float((error * shift).sum())
    if not _LEAST_RATIO < ratio < _LARGEST_RATIO:
        raise Unguided(f"the loss changes by {ratio:.2g} times what the error at the top predicts")
