"""The inputs of the layers that move, within a bound on memory."""

from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from torch_slba.layerwise.caching.records import Cut
from torch_slba.layerwise.guided.projections import Place
from torch_slba.layerwise.guided.replays import Changes, Replays
from torch_slba.layerwise.guided.structure import Key
from torch_slba.layerwise.guided.tokens import SAMPLE_ROWS, Tokens
from torch_slba.layerwise.guided.trace import Trace, narrowed
from torch_slba.transfers import take_rows


class Inputs(NamedTuple):
    live: Tensor
    sample: Tensor


def inputs_of(
    keys: list[Key], trace: Trace, replays: Replays, tokens: Tokens, error: Tensor
) -> tuple[Tokens, dict[Key, Inputs]]:
    """If the first pass could not keep all rows, one more keeps those with the largest errors."""
    places = {key: [each.calls[key].projection.place for each in trace.forwards] for key in keys}
    kept, trace.inputs = trace.inputs or {}, None
    live, sample = tokens.live, tokens.sample
    if any(place not in kept for own in places.values() for place in own):
        kept.clear()
        row_bytes = sum(narrowed(trace.forwards[0].calls[key].like).nbytes for key in keys)
        allowed = max(int(trace.allowed_bytes // row_bytes) - len(sample), SAMPLE_ROWS)
        if len(live) > allowed:
            largest = error.norm(dim=1)[live].topk(allowed).indices
            tokens = tokens._replace(live=live[largest.sort().values])
        wanted, order = torch.cat([tokens.live, sample]).unique(return_inverse=True)
        live, sample = order.split([len(tokens.live), len(sample)])
        kept = _keep_again(wanted, keys, trace, replays)
    inputs = {}
    for key, own in places.items():
        rows = torch.cat([kept.pop(place) for place in own]).nan_to_num_(0, 0, 0)
        inputs[key] = Inputs(take_rows(rows, live), take_rows(rows, sample))
    return tokens, inputs


def _keep_again(
    wanted: Tensor, keys: list[Key], trace: Trace, replays: Replays
) -> dict[Place, Tensor]:
    kept, watched, start = {}, {}, 0

    def keep(place: Place, rows: Tensor, inputs: Tensor) -> None:
        kept[place] = narrowed(take_rows(inputs.reshape(-1, inputs.shape[-1]), rows))

    for forward in trace.forwards:
        end = start + forward.calls[keys[0]].rows
        rows, start = wanted[(start <= wanted) & (wanted < end)] - start, end
        for key in keys:
            place = forward.calls[key].projection.place
            watched[place] = partial(keep, place, rows)
    replays.run(Cut.GUIDED, Changes(watched=watched), is_replay=False)
    return kept
