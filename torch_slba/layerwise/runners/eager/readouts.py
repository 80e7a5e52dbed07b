"""Watching the narrow matrices that a pass computes, one of which may be its readout."""

from collections import defaultdict, deque
from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor
from torch.nn import functional as F

from torch_slba.layerwise.contracts.sites import Call
from torch_slba.layerwise.runners.eager.calls import CallCounter
from torch_slba.layerwise.runners.eager.layers import NARROW_WIDTH, PRODUCTS, is_plain

#: Calls that give scores or predictions. What follows them mostly depends on the labels.
READOUT_CALLS = PRODUCTS | {F.cosine_similarity, torch.cdist, torch.einsum, Tensor.__getitem__}
# Of the last results in a forward, some may be targets, which no dither reaches.
_CANDIDATES = 4


class Readouts:
    """Keeps one pass's last narrow results. At the ``pinned`` calls it returns those values."""

    def __init__(self, pinned: Mapping[Call[str], Tensor]) -> None:
        self._pinned = pinned
        self._last: dict[int, deque] = defaultdict(lambda: deque(maxlen=_CANDIDATES))

    def found(self) -> dict[Call[str], Tensor]:
        return dict(pair for pairs in self._last.values() for pair in pairs)

    def pass_on(self, result: Any, counter: CallCounter) -> Any:
        is_matrix = is_plain(result) and result.ndim == 2 and result.is_floating_point()
        if not is_matrix or result.shape[1] > NARROW_WIDTH:
            return result
        call = counter.next("@readout")
        self._last[call.forward].append((call, result.detach().clone()))
        pinned = self._pinned.get(call)
        return result if pinned is None or pinned.shape != result.shape else pinned.clone()
