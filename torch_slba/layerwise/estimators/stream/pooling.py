"""Measuring which rows of the stream a head picks or pools, and giving its error to them."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_slba.layerwise.contracts.sites import Layer
from torch_slba.layerwise.contracts.stream import Trace, Unguided
from torch_slba.layerwise.numerics.draws import Draws
from torch_slba.transfers import add_rows

# The positions of a pooled text are measured in this many blocks at most.
_MOST_BLOCKS = 32
# One replay tells apart a group of rows for each so many features.
_FEATURES_PER_GROUP = 24
# A row has one source if that gives at least this share of its response.
_WHOLE_SHARE = 0.75


class Sources(NamedTuple):
    """Finds the lower rows that each upper row responds to."""

    #: A replay, from factors on a shift of the lower rows to the change of the upper ones.
    respond: Callable[[Tensor], Tensor]
    #: Its result for the factor 1.
    response: Tensor
    draws: Draws

    @property
    def groups_per_replay(self) -> int:
        return min(max(self.response.shape[1] // _FEATURES_PER_GROUP, 1), _MOST_BLOCKS)

    def shares(self, groups: Tensor, count: int) -> Tensor:
        """Of each upper row's response, for each group of lower rows. The group -1 is left out."""
        size = self.groups_per_replay
        starts = range(0, count, size)
        return torch.cat([self._coded(groups - i, min(size, count - i)) for i in starts], 1)

    def number(self, numbers: Tensor, count: int) -> Tensor | None:
        """For each upper row, the one number that all its sources have, if there is one."""
        found, responds = numbers.new_zeros(len(self.response)), self.response.any(1)
        base, unit = max(self.groups_per_replay, 2), 1
        while unit < count:
            shares = self.shares(numbers // unit % base, min(base, count))
            # A clip, as in static int8, takes a part of the response from all groups.
            (share, digit), whole = shares.max(1), shares.sum(1).clamp(0.5, 1)
            if (responds & (share < _WHOLE_SHARE * whole)).any():
                return None
            found, unit = found + unit * digit, unit * base
        return found.clamp_max(count - 1)

    def _coded(self, groups: Tensor, count: int) -> Tensor:
        """Each group flips the features by signs of its own, and least squares parts the groups."""
        response, is_measured = self.response, (groups >= 0) & (groups < count)
        codes = self.draws.signs(count, response.shape[1], response.device).to(response)
        # The first group keeps its signs, so a group that is measured alone needs no decoding.
        codes = codes * codes[0]
        change = self.respond(codes[groups.clamp(0, count - 1)] * is_measured[:, None])
        size = response.norm(dim=1, keepdim=True)
        unit, change = ((each / size).nan_to_num_(0, 0, 0) for each in (response, change))
        gram = (unit.square() @ (codes[:, None] * codes).flatten(0, 1).T).view(-1, count, count)
        gram.diagonal(dim1=1, dim2=2).add_(1e-4)
        return torch.linalg.solve_ex(gram, (change * unit) @ codes.T).result


def spread(
    error: Tensor, losses: np.ndarray, trace: Trace, lower: Layer, sources: Sources
) -> tuple[Tensor, np.ndarray, Tensor | None]:
    """Give each upper row's error to the rows that it was picked or pooled from.

    If each text is pooled into one row, the last result is the text of each lower row.
    """
    shapes = [each.shape for each in trace.calls(lower)]
    lengths = [shape[1:-1].numel() for shape in shapes for _ in range(shape[0])]
    texts = torch.arange(len(lengths)).repeat_interleave(torch.tensor(lengths)).to(error.device)
    starts = torch.searchsorted(texts, torch.arange(len(lengths), device=error.device))
    positions = torch.arange(len(texts), device=error.device) - starts[texts]
    if (text := sources.number(texts, len(lengths))) is None:
        raise Unguided("the head mixes rows that lie along the first axis of the stream")
    result, owners = error.new_zeros(len(texts), error.shape[1]), np.full(len(lengths), -1)
    pools = None
    if (position := sources.number(positions, max(lengths))) is not None:
        picked = (starts[text] + position).clamp_max(len(texts) - 1)
        add_rows(result, picked, error)
    else:
        size, is_real = -(-max(lengths) // _MOST_BLOCKS), trace.real_rows(lower).to(error.device)
        blocks, count = positions // size, -(-max(lengths) // size)
        shares = sources.shares(blocks.where(is_real, -1), count)
        sums = error.new_zeros(len(lengths), count, error.shape[1])
        add_rows(sums, text, shares[..., None] * error[:, None])
        members = error.new_zeros(len(lengths), count)
        members.index_put_((texts, blocks), is_real.to(error), accumulate=True)
        result = (sums / members.clamp_min(1)[..., None])[texts, blocks] * is_real[:, None]
        pools = texts if len(text.unique()) == len(text) else None
    np.maximum.at(owners, text.cpu().numpy(), losses)
    return result, owners.repeat(lengths), pools


class Pooled(NamedTuple):
    """One row for each text. Its tokens have parallel errors, so Σ error ⊗ input stays the same."""

    errors: Tensor
    #: The number of one token of each text.
    tokens: Tensor
    #: For each token, its text's row and its share of that row's error.
    rows: Tensor
    shares: Tensor

    @classmethod
    def of(cls, errors: Tensor, texts: Tensor) -> "Pooled":
        _, rows, counts = texts.unique_consecutive(return_inverse=True, return_counts=True)
        sums = add_rows(errors.new_zeros(len(counts), errors.shape[1]), rows, errors)
        shares = (errors * sums[rows]).sum(1) / sums.square().sum(1)[rows]
        return cls(sums, counts.cumsum(0) - 1, rows, shares.nan_to_num_(0, 0, 0))

    def inputs(self, inputs: Tensor) -> Tensor:
        shares = self.shares.to(inputs.device)
        # A product of two dtypes is many times slower.
        weighted = shares[:, None] * inputs.to(torch.promote_types(shares.dtype, inputs.dtype))
        sums = weighted.new_zeros(len(self.errors), inputs.shape[1])
        return add_rows(sums, self.rows.to(inputs.device), weighted)
