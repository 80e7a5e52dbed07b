"""The changes that a pass can make to a call, as data. A row is one vector of features."""

from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from functools import reduce
from typing import NamedTuple, TypeVar

import torch
from torch import Tensor
from torch.nn import functional as F

from torch_slba.layerwise.numerics.rows import rows_of
from torch_slba.transfers import add_rows, take_rows

Key = TypeVar("Key")
Value = TypeVar("Value")


class RowShift(NamedTuple):
    """Adds scale × amplitudes[r] × vectors[chains[r]] to row r of a site's outputs.

    The rows of a table on a manifold move by as much in their own charts.
    """

    vectors: Tensor
    chains: Tensor
    amplitudes: Tensor
    scale: float
    #: The chains, if their rows come one chain after another.
    span: range | None = None
    #: Each chain's v, shaped (chains, groups, inputs), with a bias's entry last. A row with the
    #: inputs x is then shifted ⟨x, v⟩ times as far. For a table, see `token_gates`.
    gates: Tensor | None = None


def token_gates(gates: Tensor, chains: Tensor, tokens: Tensor) -> Tensor:
    """⟨x, v⟩ for one-hot inputs x. A short v repeats."""
    return gates.to(chains.device)[chains, 0, tokens.flatten().long() % gates.shape[-1]]


class LowRank(NamedTuple):
    """Adds x times a product of matrices to some rows of a layer's outputs. x are their inputs."""

    #: The numbers of those rows, and how many rows the call has.
    rows: Tensor
    total: int
    #: The first meets the first ``inputs`` features of x. A further row meets a bias's constant 1.
    matrices: tuple[Tensor, ...]
    inputs: int

    @property
    def nbytes(self) -> int:
        return sum(each.nbytes for each in self.matrices)

    def times(self, gain: float) -> "LowRank":
        return self._replace(matrices=(*self.matrices[:-1], gain * self.matrices[-1]))


class Turn(NamedTuple):
    """Adds S x to some rows x of a linear layer's inputs, with one S for each block of features."""

    rows: Tensor
    total: int
    skews: Tensor

    @property
    def nbytes(self) -> int:
        return self.skews.nbytes

    def times(self, gain: float) -> "Turn":
        return self._replace(skews=gain * self.skews)


def previewed(previews: Iterable[LowRank | Turn], inputs: Tensor, width: int) -> Tensor:
    """What they add, as a matrix of this width, in a call with these inputs."""
    features = rows_of(inputs)
    result = features.new_zeros(len(features), width)
    for each in previews:
        rows = take_rows(features, each.rows)
        if isinstance(each, Turn):
            blocks = rows.to(each.skews).unflatten(1, (len(each.skews), -1)).transpose(0, 1)
            change = (blocks @ each.skews.mT).transpose(0, 1).flatten(1)
        else:
            first = each.matrices[0]
            rows = F.pad(rows[:, : each.inputs], (0, len(first) - each.inputs), value=1.0)
            change = reduce(torch.mm, each.matrices, rows.to(first))
        add_rows(result, each.rows.to(result.device), change.to(result))
    return result


class Lazy(Mapping[Key, Value]):
    """Makes a value when it is asked for, so that those of all layers are never held together."""

    def __init__(self, keys: Collection[Key], make: Callable[[Key], Value]) -> None:
        self._keys, self._make = keys, make

    def __getitem__(self, key: Key) -> Value:
        if key not in self._keys:
            raise KeyError(key)
        return self._make(key)

    def __contains__(self, key: object) -> bool:
        return key in self._keys

    def __iter__(self) -> Iterator[Key]:
        return iter(self._keys)

    def __len__(self) -> int:
        return len(self._keys)
