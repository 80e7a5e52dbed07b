"""What a pass's indexing says about rows: which of them are read, and how they are grouped."""

import weakref
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_slba.layerwise.runners.eager.layers import is_plain
from torch_slba.layerwise.runners.eager.operations import leaves

# Later ones mostly repeat these, and each may cost passes to rule out.
_MOST_GROUPINGS = 3


class Grouping(NamedTuple):
    """For each of some rows, the row of another tensor that it is pooled into or taken from."""

    owners: Tensor
    groups: int


class Indexing:
    """Is shown the calls of the undithered pass. It never waits for a tensor's values."""

    def __init__(self) -> None:
        self._groupings: dict[tuple, Grouping] = {}
        self._outputs: dict[int, tuple[weakref.ref, tuple[Hashable, ...]]] = {}
        #: Flags of the rows that were indexed, or None once the output was used whole.
        self._read: dict[tuple[Hashable, ...], Tensor | None] = {}

    def watch(self, output: Tensor, keys: tuple[Hashable, ...]) -> None:
        """``output`` is that of these calls of a layer, with its features last."""
        self._outputs[id(output)] = weakref.ref(output), keys

    def note(self, name: str, args: tuple, kwargs: dict[str, Any]) -> None:
        keys = self._keys_of(args[0]) if name == "__getitem__" else None
        if keys is not None and (index := _row_index(args[1], args[0].ndim - 1)) is not None:
            unread = args[0].new_zeros(args[0].shape[:-1], dtype=torch.bool)
            if (flags := self._read.setdefault(keys, unread)) is not None:
                flags[index] = True
        else:
            for value in leaves(*args, *kwargs.values()) if self._outputs else ():
                if (keys := self._keys_of(value)) is not None:
                    self._read[keys] = None
        reader = _GROUPINGS.get(name.rstrip("_") if name[:1] != "_" else name)
        try:
            grouping = reader and reader(*args, **kwargs)
        except TypeError:
            return
        if grouping:
            owners, groups = grouping
            self._groupings.setdefault((owners.data_ptr(), len(owners), groups), grouping)

    def rows_read(self) -> dict[Hashable, Tensor]:
        """For the calls whose outputs were used through indexing alone."""
        read = self._read.items()
        return {key: flags for keys, flags in read if flags is not None for key in keys}

    def owners(self, examples: int) -> dict[int, list[Tensor]]:
        """By their lengths, the indices that may give each row its example."""
        found: dict[int, list[Tensor]] = {}
        for index, groups in self._groupings.values():
            if groups == examples:
                found.setdefault(len(index), []).append(index % groups)
        # A graph's edges are pooled into its nodes, and those into the graph.
        nodes = {count: own[0] for count, own in found.items()}
        for index, groups in self._groupings.values():
            if groups != examples and groups in nodes:
                found.setdefault(len(index), []).append(nodes[groups].to(index.device)[index])
        return {count: own[:_MOST_GROUPINGS] for count, own in found.items()}

    def _keys_of(self, value: Any) -> tuple[Hashable, ...] | None:
        reference, keys = self._outputs.get(id(value), (None, None))
        return keys if reference is not None and reference() is value else None


def _is_index(value: Any) -> bool:
    return is_plain(value) and value.dtype in (torch.long, torch.int) and value.ndim > 0


def _row_index(index: Any, axes: int) -> tuple | None:
    """The part of an index that falls on the first ``axes``, if each entry takes one axis."""
    entries = index if isinstance(index, tuple) else (index,)
    if all(type(entry) in (int, slice, range) or _is_index(entry) for entry in entries):
        return entries[:axes]
    is_last_axis_apart = len(entries) == axes + 1 and isinstance(entries[-1], list)
    return _row_index(entries[:axes], axes) if is_last_axis_apart else None


def _along(input: Any, dim: Any, index: Any, *_: Any, **__: Any) -> Grouping | None:
    if not (_is_index(index) and isinstance(dim, int) and input.ndim):
        return None
    if index.ndim > 1:
        # A scatter's index is repeated along the features.
        index = index.movedim(dim, 0)[(slice(None), *(index.ndim - 1) * (0,))]
    return Grouping(index, input.shape[dim])


def _subscript(input: Tensor, index: Any) -> Grouping | None:
    return Grouping(index, len(input)) if _is_index(index) and index.ndim == 1 else None


def _split(tensor: Tensor, split_size_or_sections: Any, dim: int = 0) -> Grouping | None:
    sizes = split_size_or_sections
    if type(sizes) not in (list, tuple) or dim != 0:
        return None
    index = torch.arange(len(sizes)).repeat_interleave(torch.tensor(sizes, dtype=torch.long))
    return Grouping(index, len(sizes))


_GROUPINGS: dict[str, Callable[..., Grouping | None]] = {
    **dict.fromkeys(
        ("index_add", "index_reduce", "index_select", "scatter_add", "scatter_reduce"), _along
    ),
    "__getitem__": _subscript,
    "split": _split,
    "split_with_sizes": _split,
}
