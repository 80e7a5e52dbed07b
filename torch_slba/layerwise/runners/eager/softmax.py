"""The vectors a·softmax + b·onehot, carried to the head's input if the vocabulary is large."""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn import functional as F

from torch_slba.layerwise.numerics.rows import CHUNK_ENTRIES

#: Up to this many classes, vectors stay as they are, and so can train the head itself.
MOST_KEPT_CLASSES = 4096
# Of a vocabulary, a chunk of rows meets this many tokens one by one, and the rest as their mean.
_LIKELY_TOKENS = 2048
_CHUNK_ENTRIES = 16 * CHUNK_ENTRIES


class Cap(NamedTuple):
    """A rising function that each logit has gone through, as a table of its values."""

    values: Tensor
    #: Between each value and the next.
    slopes: Tensor
    #: For each row of the head, its largest value.
    peaks: Tensor
    #: The factor on those values since.
    factor: Any = 1.0

    @classmethod
    def of(cls, function: Callable[[Tensor], Tensor], peaks: Tensor) -> "Cap":
        points = torch.linspace(-8, 8, 1025, device=peaks.device).sinh()
        values = function(points)
        return cls(values, values.diff() / points.diff(), peaks)

    def slopes_at(self, chosen: Tensor, probabilities: Tensor, rows: Tensor) -> Tensor:
        """Where the softmax of these rows has given the ``chosen`` of its probabilities."""
        gaps = (chosen / probabilities.amax(1, keepdim=True)).log() / self.factor
        values = (self.peaks[rows, None] + gaps).to(self.values)
        return self.slopes[torch.bucketize(values, self.values[1:-1])].to(chosen)


class Softmax(NamedTuple):
    """A tensor of logits, log-probabilities or probabilities, times ``factor``, classes last."""

    values: Tensor
    factor: Any
    is_probability: bool
    #: The number of the head's row that each of its rows came from.
    rows: Tensor
    cap: Cap | None

    def probabilities(self, places: Tensor, dtype: torch.dtype) -> Tensor:
        values = self.values if self.values.ndim > 1 else self.values[None]
        rows = values[torch.unravel_index(places, values.shape[:-1])].to(dtype)
        is_plain = isinstance(self.factor, float) and self.factor == 1
        rows = rows if is_plain else rows / self.factor
        return rows if self.is_probability else rows.softmax(1)

    def slopes(self, chosen: Tensor, probabilities: Tensor, places: Tensor) -> Tensor:
        """Of the capped logits in the head's own."""
        if self.cap is None:
            return chosen.new_ones(1, 1)
        return self.cap.slopes_at(chosen, probabilities, self.rows[places])


class Classes(NamedTuple):
    #: The head's map, (classes, features).
    matrix: Tensor

    @property
    def is_kept(self) -> bool:
        return len(self.matrix) <= MOST_KEPT_CLASSES

    def combine(
        self, given: Softmax, places: Tensor, picked: Tensor, softmax: Any, onehot: Any
    ) -> Tensor:
        """One vector for each of the ``places`` among the given rows."""
        dtype, width = (
            torch.promote_types(given.values.dtype, torch.float32),
            given.values.shape[-1],
        )
        softmax, onehot = (
            torch.as_tensor(each, dtype=dtype, device=places.device).expand(len(places))[:, None]
            for each in (softmax, onehot)
        )
        if self.is_kept:
            rows = given.probabilities(places, dtype)
            vectors = (softmax * rows).scatter_add_(1, picked[:, None], onehot)
            vectors *= given.slopes(rows, rows, places)
            return F.pad(vectors, (0, len(self.matrix) - width))
        matrix = self.matrix.to(places.device)
        vectors = onehot * matrix[picked].to(dtype)
        if given.cap is None and not softmax.any():
            return vectors
        rest = torch.zeros(width, dtype=dtype, device=places.device)
        left, size = softmax.clone(), max(_CHUNK_ENTRIES // width, 1)
        for start in range(0, len(places), size):
            chunk = slice(start, start + size)
            rows = given.probabilities(places[chunk], dtype)
            mass = rows.sum(0)
            likely = mass.topk(min(_LIKELY_TOKENS, len(mass)), sorted=False).indices
            vectors[chunk] *= given.slopes(rows.gather(1, picked[chunk, None]), rows, places[chunk])
            slopes = given.slopes(rows[:, likely], rows, places[chunk])
            rows = rows[:, likely]
            vectors[chunk] += softmax[chunk] * (rows * slopes @ matrix[likely].to(dtype))
            left[chunk] *= (1 - rows.sum(1, keepdim=True)) * slopes.mean(1, keepdim=True)
            rest += mass.index_fill_(0, likely, 0)
        rest /= rest.sum().clamp_min(torch.finfo(dtype).tiny)
        return vectors.addcmul_(left, (rest.to(matrix.dtype) @ matrix[: len(rest)]).to(dtype))
