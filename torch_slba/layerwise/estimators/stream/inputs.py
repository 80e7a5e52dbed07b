"""The inputs of the layers that move, within a bound on memory."""

from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from torch_slba.layerwise.contracts.runner import Request, Watcher
from torch_slba.layerwise.contracts.sites import Call, Layer
from torch_slba.layerwise.estimators.stream.replays import Replays
from torch_slba.layerwise.estimators.stream.tokens import Tokens
from torch_slba.layerwise.numerics.rows import SAMPLE_ROWS, narrowed
from torch_slba.transfers import take_rows


class Inputs(NamedTuple):
    live: Tensor
    sample: Tensor


def inputs_of(
    layers: list[Layer], replays: Replays, tokens: Tokens, error: Tensor
) -> tuple[Tokens, dict[Layer, Inputs]]:
    """If the survey could not keep all rows, one more pass keeps those with the largest errors."""
    trace, live, sample = replays.trace, tokens.live, tokens.sample
    kept, trace.inputs = trace.inputs, {}
    if any(each.call not in kept for layer in layers for each in trace.calls(layer)):
        kept.clear()
        row_bytes = sum(narrowed(trace.runs[0][layer].like).nbytes for layer in layers)
        allowed = max(int(trace.allowed_bytes // row_bytes) - len(sample), SAMPLE_ROWS)
        if len(live) > allowed:
            largest = error.norm(dim=1)[live].topk(allowed).indices
            tokens = tokens._replace(live=live[largest.sort().values])
        wanted, order = torch.cat([tokens.live, sample]).unique(return_inverse=True)
        live, sample = order.split([len(tokens.live), len(sample)])
        kept = _keep_again(wanted, layers, replays)
    inputs = {}
    for layer in layers:
        rows = torch.cat([kept.pop(each.call) for each in trace.calls(layer)]).nan_to_num_(0, 0, 0)
        inputs[layer] = Inputs(take_rows(rows, live), take_rows(rows, sample))
    return tokens, inputs


def _keep_again(wanted: Tensor, layers: list[Layer], replays: Replays) -> dict[Call[str], Tensor]:
    kept, start = {}, 0
    watched: dict[Call[str], Watcher] = {}

    def keep(call: Call[str], rows: Tensor, inputs: Tensor, _: torch.Size) -> None:
        kept[call] = narrowed(take_rows(inputs.reshape(-1, inputs.shape[-1]), rows))

    for run in replays.trace.runs:
        end = start + run[layers[0]].rows
        rows, start = wanted[(start <= wanted) & (wanted < end)] - start, end
        watched |= {run[layer].call: partial(keep, run[layer].call, rows) for layer in layers}
    replays.run(Request(watched=watched, runs_head=False))
    return kept
