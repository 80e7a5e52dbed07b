"""The vectors a·softmax + b·onehot, carried to the head's input if the vocabulary is large."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_slba.layerwise.numerics.rows import CHUNK_ENTRIES

#: Up to this many classes, vectors stay as they are, and so can train the head itself.
MOST_KEPT_CLASSES = 4096
# Of a vocabulary, a chunk of rows meets this many tokens one by one, and the rest as their mean.
_LIKELY_TOKENS = 2048


class Classes(NamedTuple):
    #: The head's map, (classes, features).
    matrix: Tensor

    @property
    def is_kept(self) -> bool:
        return len(self.matrix) <= MOST_KEPT_CLASSES

    def combine(
        self,
        values: Tensor,
        places: Tensor,
        picked: Tensor,
        softmax: Any,
        onehot: Any,
        factor: Any,
        is_probability: bool,
    ) -> Tensor:
        """One vector for each of the ``places`` among the rows of ``values``, classes last.

        The values are ``factor`` times logits, log-probabilities or probabilities.
        """
        dtype = torch.promote_types(values.dtype, torch.float32)
        softmax, onehot = (
            torch.as_tensor(each, dtype=dtype, device=places.device).expand(len(places))[:, None]
            for each in (softmax, onehot)
        )
        values = values if values.ndim > 1 else values[None]
        if self.is_kept:
            vectors = torch.zeros(len(places), len(self.matrix), dtype=dtype, device=places.device)
            rows = _probabilities(values, places, factor, is_probability, dtype)
            vectors[:, : values.shape[-1]] = softmax * rows
            return vectors.scatter_add_(1, picked[:, None], onehot)
        matrix = self.matrix.to(places.device)
        vectors = onehot * matrix[picked].to(dtype)
        if not softmax.any():
            return vectors
        rest = torch.zeros(values.shape[-1], dtype=dtype, device=places.device)
        left, size = softmax.clone(), max(16 * CHUNK_ENTRIES // values.shape[-1], 1)
        for start in range(0, len(places), size):
            chunk = slice(start, start + size)
            rows = _probabilities(values, places[chunk], factor, is_probability, dtype)
            mass = rows.sum(0)
            likely = mass.topk(min(_LIKELY_TOKENS, len(mass)), sorted=False).indices
            rows = rows[:, likely]
            vectors[chunk] += softmax[chunk] * (rows @ matrix[likely].to(dtype))
            left[chunk] *= 1 - rows.sum(1, keepdim=True)
            rest += mass.index_fill_(0, likely, 0)
        rest /= rest.sum().clamp_min(torch.finfo(dtype).tiny)
        return vectors.addcmul_(left, (rest.to(matrix.dtype) @ matrix[: len(rest)]).to(dtype))


def _probabilities(
    values: Tensor, places: Tensor, factor: Any, is_probability: bool, dtype: torch.dtype
) -> Tensor:
    rows = values[torch.unravel_index(places, values.shape[:-1])].to(dtype)
    rows = rows if isinstance(factor, float) and factor == 1 else rows / factor
    return rows if is_probability else rows.softmax(1)
