"""What one rank measures at the top of the stream: the error, and the writers' shares."""

from typing import NamedTuple

from torch import Tensor

from torch_slba.layerwise.caching.records import Cut
from torch_slba.layerwise.guided.head import measure_head
from torch_slba.layerwise.guided.replays import Changes, Replays
from torch_slba.layerwise.guided.shares import Gauge, measure_shares
from torch_slba.layerwise.guided.state import Guide, Share
from torch_slba.layerwise.guided.structure import Key, Structure, Unguided
from torch_slba.layerwise.guided.tail import Errors, pull_back, split_rows
from torch_slba.layerwise.guided.tokens import Tokens, examples_of
from torch_slba.layerwise.guided.trace import Trace
from torch_slba.layerwise.probing.draws import Draws
from torch_slba.transfers import add_rows, on_host

_SHARES_PERIOD = 8
# Bounds on the loss's change over the predicted one. A head with a norm of its own, as in BERT,
# ignores a large part of the error, and the rest is still a good guide.
_LEAST_RATIO, _LARGEST_RATIO = 0.05, 3


class Top(NamedTuple):
    errors: Errors
    #: The error with each feature damped by its running mean square, which ``squares`` holds.
    direction: Tensor
    squares: Tensor
    tokens: Tokens
    #: Those that were measured in this step.
    shares: list[tuple[Key, Share]]

    def error_sums(self) -> list[float]:
        """The number of rows with an error, and the sums of its size and square over them."""
        live, pools = self.tokens.live, self.errors.pools
        sizes = self.direction.norm(dim=1)[live]
        if pools is not None:
            sizes = add_rows(sizes.new_zeros(len(pools)), pools[live], sizes)
        return on_host([sizes.count_nonzero(), sizes.sum(), sizes.square().sum()]).tolist()


def measure_top(
    guide: Guide, structure: Structure, trace: Trace, replays: Replays, draws: Draws
) -> Top:
    tail = structure.tail
    if not trace.forwards or any(key not in f.calls for f in trace.forwards for key in tail):
        raise Unguided("the closure does not run the head once after each run of the stream")
    errors = pull_back(trace, tail, measure_head(trace, tail[-1], replays), replays, draws)
    error = errors.outputs[tail[0]].nan_to_num_(0, 0, 0)
    examples, reader_examples = (
        examples_of(trace, key, errors.losses[key], replays.per_example) for key in tail[:2]
    )
    tokens = Tokens.of(trace, tail[0], error, examples)
    squares = error.square().sum(0)
    squares = (squares / squares.mean()).nan_to_num_(1)
    if guide.error_squares is not None:
        squares = guide.error_squares.to(squares).lerp(squares, guide.newest_share)
    direction, shares = error / (1 + squares), []
    if len(tokens.live) and guide.steps % _SHARES_PERIOD == 0:
        shift = direction * (errors.top_shift / direction[tokens.live].abs().mean())
        if not guide.steps:
            _check(trace, tail[0], error, shift / 4, replays)
        live = examples[tokens.live].unique().tolist()
        gauge = Gauge(trace, structure, replays, errors, shift, examples, reader_examples, live)
        shares = measure_shares(gauge, guide)
    return Top(errors, direction, squares, tokens, shares)


def _check(trace: Trace, top: Key, error: Tensor, shift: Tensor, replays: Replays) -> None:
    """The real loss, with the real head, must confirm the error."""
    up, down = (
        replays.run(Cut.TOP, Changes(split_rows(trace, top, sign * shift), runs_head=True), False)
        for sign in (1, -1)
    )
    ratio = (up - down).sum() / 2 / float((error * shift).sum())
    if not _LEAST_RATIO < ratio < _LARGEST_RATIO:
        raise Unguided(f"the loss changes by {ratio:.2g} times what the error at the top predicts")
