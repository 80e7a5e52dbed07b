"""Which rows of a layer have an error, and the example and half of the batch of each."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_slba.layerwise.contracts.sites import Layer
from torch_slba.layerwise.contracts.stream import Trace
from torch_slba.layerwise.estimators.stream.replays import Replays
from torch_slba.layerwise.numerics.rows import SAMPLE_ROWS


class Halves(NamedTuple):
    """The numbers of the rows in each half of the batch."""

    first: Tensor
    second: Tensor

    @classmethod
    def of(cls, is_second: Tensor) -> "Halves":
        return cls((~is_second).nonzero()[:, 0], is_second.nonzero()[:, 0])


class Tokens(NamedTuple):
    """The rows of a layer, over all runs of the stream."""

    #: The example that each belongs to, or -1.
    examples: Tensor
    #: The numbers of those that have an error, and of a sample of all that are no padding.
    live: Tensor
    sample: Tensor
    is_in_second_half: Tensor

    @classmethod
    def of(cls, trace: Trace, layer: Layer, error: Tensor, examples: Tensor) -> "Tokens":
        is_live = error.any(1) & (examples >= 0)
        live = is_live.nonzero()[:, 0]
        real = (is_live | trace.real_rows(layer).to(is_live)).nonzero()[:, 0]
        count = min(SAMPLE_ROWS, len(real))
        sample = real[torch.arange(count, device=real.device) * len(real) // max(count, 1)]
        present = examples[live].unique()
        if len(present) > 1:
            return cls(examples, live, sample, torch.searchsorted(present, examples) % 2 == 1)
        return cls(examples, live, sample, is_live.cumsum(0) > len(live) // 2)


def examples_of(replays: Replays, layer: Layer, losses: np.ndarray) -> Tensor:
    """From a loss that each row changes. A prompt's rows join the example of their text."""
    examples, start = losses // replays.passes.batch.tokens, 0
    for call in replays.trace.calls(layer):
        if len(call.shape) > 2:
            texts = examples[start : start + call.rows].reshape(call.shape[0], -1)
            texts[:] = np.where(texts < 0, texts.max(1, keepdims=True), texts)
        start += call.rows
    return torch.from_numpy(examples).to(replays.trace.runs[0][layer].like.device)
