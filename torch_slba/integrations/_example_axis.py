"""Following the axis of the examples from the batch to the loss.

Shapes cannot tell it from another axis, since a batch may have as many rows as there are classes.
Only what is certain is noted: a tensor about which nothing is known is judged by its shape.
"""

from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor, nn

from torch_slba.evaluation.tensor_notes import TensorNotes, tensors_among

#: In place of an axis: the examples were summed over or reordered, or were never there.
MIXED = -1

# For each, where its `dim` comes among the arguments.
_REDUCING = dict.fromkeys(
    ("sum", "mean", "nansum", "nanmean", "prod", "std", "var", "logsumexp", "amax", "amin", "max",
     "min", "median"), 1,
) | {"norm": 2, "linalg_vector_norm": 2, "linalg_norm": 2}  # fmt: skip
_REORDERING = {"sort": 1, "flip": 1, "topk": 2, "roll": 2}
_TRANSPOSING = {"T", "t", "mT", "transpose", "swapaxes", "swapdims", "permute", "movedim"}
_RESHAPING = {"view", "reshape", "flatten", "unflatten", "view_as", "reshape_as"}
_CUTTING = {"chunk", "split", "tensor_split", "narrow"}
# These add axes at the end. Other results with more axes come from broadcasting, in front.
_APPENDING = {"embedding", "one_hot"}
_UNFOLLOWED = {"stack", "einsum", "tensordot", "unbind", "select", "set"}


class ExampleAxis:
    """Show it each call of one evaluation."""

    def __init__(self, batch: Iterable[Tensor], examples: int | None) -> None:
        self._examples = examples
        self._axes: TensorNotes[int] = TensorNotes()
        for tensor in batch:
            self._axes.set(tensor, 0 if len(tensor) == examples else None)

    def of(self, tensor: Tensor) -> int | None:
        """The axis along which the examples follow each other, `MIXED`, or None if unknown."""
        return MIXED if isinstance(tensor, nn.Parameter) else self._axes.get(tensor)

    def follow(self, name: str, args: tuple, kwargs: dict[str, Any], result: Any) -> None:
        with torch._C.DisableTorchFunction():
            for tensor in tensors_among([result]):
                if tensor.ndim and not tensor.is_nested:
                    self._axes.set(tensor, self._axis_after(name, args, kwargs, tensor))

    def _axis_after(self, name: str, args: tuple, kwargs: Any, result: Tensor) -> int | None:
        source: Any = args[0] if args else None
        axis = self.of(source)
        if name in _UNFOLLOWED:
            return None
        if name in ("expand", "expand_as") and source.numel() == 1 < result.numel():
            return MIXED
        if axis is None and self._makes_groups(name, source, result):
            axis = 0
        if axis == MIXED and name in _REDUCING and len(tensors_among(args)) == 1:
            return MIXED
        if axis is None or axis == MIXED:
            # A second reordering may undo the first, and so may a reshape.
            is_reordered = name == "index_select" or (name == "getitem" and tensors_among(args[1:]))
            is_unflattened = axis == MIXED and name in _RESHAPING and result.ndim > source.ndim
            return (
                None
                if is_reordered or is_unflattened
                else self._inherited(name, args, kwargs, result)
            )
        if name in _TRANSPOSING:
            return _transposed(axis, source, result)
        if name in _RESHAPING:
            return _reshaped(axis, source, result)
        if name in _CUTTING:
            return axis
        if name == "getitem":
            return _indexed(args[1]) if axis == 0 else None
        if name == "index_select" and _dims(args, kwargs, 1, source.ndim) == [0] == [axis]:
            return _indexed(args[2] if len(args) > 2 else kwargs["index"])
        if name == "unsqueeze":
            return axis + (_dims(args, kwargs, 1, result.ndim)[0] <= axis)
        if name in _REORDERING:
            dims = _dims(args, kwargs, _REORDERING[name], source.ndim) or [source.ndim - 1]
            return MIXED if axis in dims else axis
        if name in _REDUCING and (dims := _dims(args, kwargs, _REDUCING[name], source.ndim)):
            dropped = sum(dim < axis for dim in dims) if result.ndim < source.ndim else 0
            return MIXED if axis in dims else axis - dropped
        return self._inherited(name, args, kwargs, result)

    def _makes_groups(self, name: str, source: Any, result: Tensor) -> bool:
        """Whether it cuts up what looks like the examples, as into pairs."""
        is_cut = name in _CUTTING or name in _RESHAPING or name == "getitem"
        is_plain = isinstance(source, Tensor) and source.ndim > 0 and not source.is_nested
        return is_cut and is_plain and len(result) < len(source) == self._examples

    def _inherited(self, name: str, args: tuple, kwargs: Any, result: Tensor) -> int | None:
        """For an operation that leaves the axes where they are."""
        is_mixed = is_unknown = False
        for source in tensors_among((args, kwargs)):
            axis = self.of(source)
            if axis == MIXED:
                is_mixed |= source.numel() == result.numel()
            elif axis is None:
                is_unknown |= source.ndim > 1
            elif source.shape[: axis + 1] == result.shape[: axis + 1]:
                is_broadcast = result.ndim > source.ndim and name not in _APPENDING
                if not is_broadcast:
                    return axis
        return MIXED if is_mixed and not is_unknown else None


def _dims(args: tuple, kwargs: dict[str, Any], position: int, count: int) -> list[int]:
    given = args[position] if len(args) > position else None
    for key in ("dim", "dims", "axis"):
        given = kwargs.get(key, given)
    listed = given if isinstance(given, list | tuple) else [given]
    return [dim % count for dim in listed if isinstance(dim, int)]


def _transposed(axis: int, source: Tensor, result: Tensor) -> int | None:
    if result.layout != torch.strided:
        return None
    sought = (source.shape[axis], source.stride(axis))
    found = [
        i
        for i, pair in enumerate(zip(result.shape, result.stride(), strict=True))
        if pair == sought
    ]
    return found[0] if len(found) == 1 else None


def _reshaped(axis: int, source: Tensor, result: Tensor) -> int | None:
    if source.shape[: axis + 1] == result.shape[: axis + 1]:
        return axis
    if axis:
        is_interleaved = source.shape[axis] < source.shape[: axis + 1].numel() <= len(result)
        return MIXED if is_interleaved else None
    fewer, more = sorted((len(source), len(result)))
    is_regrouped = fewer > 0 and more % fewer == 0
    # A leading axis of one may be a single group, but is mostly just an added axis.
    return 0 if is_regrouped and (len(result) > 1 or result.ndim < 3) else None


def _indexed(index: Any) -> int | None:
    """The axis after indexing a tensor whose first axis has the examples."""
    first, *others = index if isinstance(index, tuple) and index else (index,)
    if isinstance(first, Tensor) and first.ndim == 1 and first.dtype != torch.bool:
        return 0 if bool((first[1:] >= first[:-1]).all()) else MIXED
    is_kept = isinstance(first, slice) or (first is Ellipsis and len(others) < 3)
    # Indexing by several tensors may put their axis in front.
    return 0 if is_kept and len(tensors_among(others)) < 2 else None
