"""Recovering each example's or token's loss from code that returns only their mean.

A function mode sees where a loss is reduced: in one of torch's loss functions, or by `sum` or
`mean`. It notes the terms of that scalar, and carries them through the additions and scalings that
follow. So a model's own loss serves as it is written, whatever its labels, shifts and smoothing.
"""

import sys
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import ctc_loss, pad
from torch.overrides import TorchFunctionMode

from torch_slba.evaluation.call_sites import CallSites, Moment
from torch_slba.evaluation.tensor_notes import TensorNotes, operation_name
from torch_slba.integrations._example_axis import ExampleAxis
from torch_slba.integrations._stop_gradients import is_held
from torch_slba.integrations._terms import Terms, UnsplittableError, per_example
from torch_slba.integrations._unreduced import (
    CLASS_LOSSES,
    LOSSES,
    unreduced,
    widened,
    with_lost_weight,
)

# Torch's operations by name, without the underscores of in-place and operator forms.
_REDUCING = {"sum", "mean", "nansum", "nanmean"}
_RESHAPING = {"view", "reshape", "flatten"}
_SELECTING = {"getitem", "masked_select"}
_KEEPING = {
    *_REDUCING, *_RESHAPING, "squeeze", "unsqueeze", "clone", "detach", "contiguous",
    "to", "type", "type_as", "float", "double", "half", "bfloat16", "cpu", "cuda",
}  # fmt: skip


class LossTracer(TorchFunctionMode):
    """Enter it around the computation of one batch's loss, then give that loss to `read`.

    Given the tracer of the batch's ``first`` evaluation, it follows only the reductions that one
    found in the loss. Most others feed metrics.
    """

    def __init__(self, batch: Any, first: "LossTracer | None" = None) -> None:
        super().__init__()
        tensors = list(_tensors_in(batch))
        self._examples = len(tensors[0]) if tensors else None
        self._token_counts = {
            t.shape[1]
            for t in tensors
            if t.ndim == 2 and len(t) == self._examples and not t.is_floating_point()
        }
        #: The lengths of first axes into which the examples and their tokens were flattened.
        self._flat_lengths: set[int] = set()
        #: For a tensor such as `losses[mask]`, the mask.
        self._masks: TensorNotes[Tensor] = TensorNotes()
        self._terms: TensorNotes[Terms] = TensorNotes()
        #: For a tensor that repeats a scalar, that scalar's terms.
        self._repeated: TensorNotes[Terms] = TensorNotes()
        self._sites = CallSites()
        self._axis = None if first else ExampleAxis(tensors, self._examples)
        #: The axis of the examples in what each reduction was given.
        self._reduced_axes: dict[Moment, int | None] = first._reduced_axes if first else {}
        self._unused: set[Moment] = first._unused if first else set()

    def read(self, loss: Any) -> Terms | Tensor:
        """The terms of a scalar loss. Losses that are one for each example already pass through."""
        loss = loss if isinstance(loss, Tensor) else torch.as_tensor(loss)
        if loss.ndim and (loss.numel() > 1 or self._examples in (1, None)):
            if self._axis and self._axis.of(loss) and self._examples != 1:
                raise UnsplittableError(
                    "its first axis does not hold the batch's rows, in their order"
                )
            is_flat = len(loss) != self._examples and len(loss) in self._flat_lengths
            return widened(loss.unflatten(0, (self._examples, -1)) if is_flat else loss)
        if terms := self._terms.get(loss):
            if self._axis:
                self._unused = self._reduced_axes.keys() - terms.sources
            return terms
        if self._examples == 1:
            return Terms(widened(loss).reshape(1))
        raise UnsplittableError(
            "it was not made by `sum`, `mean` or a torch loss over the batch's rows"
        )

    def __torch_function__(
        self, func: Callable[..., Any], types: Any, args: tuple = (), kwargs: Any = None
    ) -> Any:
        kwargs, name = kwargs or {}, operation_name(func)
        result = self._call(func, name, args, kwargs)
        if self._axis:
            self._axis.follow(name, args, kwargs, result)
        return result

    def _call(self, func: Callable[..., Any], name: str, args: tuple, kwargs: Any) -> Any:
        if func in LOSSES:
            return self._call_loss(func, args, with_lost_weight(func, kwargs))
        if args and (self._terms.get(args[0]) or self._terms.get(args[:2][-1])):
            return self._call_on_terms(func, name, args, kwargs)
        result = func(*args, **kwargs)
        if (name in _KEEPING or name in _SELECTING) and args and isinstance(result, Tensor):
            # The other modes need not see these questions about shapes, which would cost time.
            with torch._C.DisableTorchFunction():
                is_scalar_sum = self._note(name, args, result)
            if is_scalar_sum:
                self._note_reduction(name, args[0], result)
        return result

    def _call_loss(
        self, func: Callable[..., Tensor], args: tuple, kwargs: dict[str, Any]
    ) -> Tensor:
        # CTC's targets are joined end to end, and its losses are by example all the same.
        aligned = () if func is ctc_loss else args
        mask = next((m for arg in aligned if (m := self._masks.get(arg)) is not None), None)
        is_legacy = kwargs.get("size_average") is not None or kwargs.get("reduce") is not None
        if is_legacy or kwargs.get("reduction") not in ("mean", "sum", "batchmean"):
            result = func(*args, **kwargs)
            if mask is not None:
                self._masks.set(result, mask)
            return result
        losses, divisor = unreduced(func, args, kwargs)
        if self._axis and func is not ctc_loss:
            self._axis.follow("loss", args[:2], {}, losses)
        result = losses.sum() / divisor
        # With every label ignored, the mean is NaN and the terms are zeros.
        self._record(result, losses, mask, divisor + (divisor == 0), func in CLASS_LOSSES)
        return result

    def _note(self, name: str, args: tuple, result: Tensor) -> bool:
        """Follow masks and flattening. Returns whether the call reduced floats to one number."""
        source = args[0]
        if not isinstance(source, Tensor) or source.is_nested or not source.ndim:
            return False
        if name in _REDUCING:
            return result.numel() == 1 and source.is_floating_point()
        if name in _SELECTING:
            if len(args) > 1 and isinstance(args[1], Tensor) and args[1].dtype == torch.bool:
                self._masks.set(result, args[1])
        elif result.ndim and len(result) == len(source):
            if (mask := self._masks.get(source)) is not None:
                self._masks.set(result, mask)
        elif name in _RESHAPING and result.ndim and len(source) == self._examples:
            self._flat_lengths.add(len(result))
        return False

    def _note_reduction(self, name: str, source: Tensor, result: Tensor) -> None:
        divisor: Any = max(source.numel(), 1) if name.endswith("mean") else 1
        if repeated := self._repeated.get(source):
            self._terms.set(result, repeated.times(source.numel() / divisor))
            return
        # A NaN stays among the terms even for `nanmean`, so that the step is skipped.
        self._record(result, source, self._masks.get(source), divisor, True)

    def _record(
        self, scalar: Tensor, losses: Tensor, mask: Any, divisor: Any, may_be_tokens: bool
    ) -> None:
        """Note that the scalar is `losses.sum() / divisor`, if each loss has a known example."""
        moment, examples = self._sites.moment("reduction", sys._getframe(1)), self._examples
        if self._axis:
            self._reduced_axes[moment] = self._axis.of(losses if mask is None else mask)
        axis = self._reduced_axes.get(moment)
        if axis or moment in self._unused or not (examples and losses.ndim):
            return
        if mask is not None and mask.ndim:
            selected = per_example(widened(losses))
            losses = selected.new_zeros(mask.shape).masked_scatter(mask, selected)
        if axis == 0 and len(losses) and not examples % len(losses):
            # Each loss may belong to a pair or a group of rows.
            examples = len(losses)
        if len(losses) != examples:
            if len(losses) not in self._flat_lengths or len(losses) % examples:
                return
            losses = losses.unflatten(0, (examples, -1))
        rows = losses.reshape(examples, -1)
        width = rows.shape[1]
        has_tokens = may_be_tokens and losses.ndim > 1 and losses.shape[1] == width > 1
        if has_tokens and width in self._token_counts:
            values = widened(rows)
        elif has_tokens and width + 1 in self._token_counts:
            # The last position has no next token to predict.
            values = pad(widened(rows), (0, 1))
        else:
            values = rows.sum(1, dtype=torch.promote_types(rows.dtype, torch.float32))
        self._terms.set(scalar, Terms(values / divisor, sources=frozenset([moment])))

    def _call_on_terms(self, func: Callable[..., Any], name: str, args: tuple, kwargs: Any) -> Any:
        # Before the call, which may overwrite an operand.
        if name in _KEEPING or name == "expand":
            terms = self._terms.get(args[0])
        else:
            terms = None if kwargs else self._combine(name, args)
        result = func(*args, **kwargs)
        if isinstance(result, Tensor):
            notes = self._repeated if result.numel() > 1 else self._terms
            notes.set(result, terms if result.is_floating_point() else None)
        return result

    def _combine(self, name: str, args: tuple) -> Terms | None:
        """The terms of an operation on scalars, or None if it is not linear in them."""
        if not all(_is_scalar(arg) for arg in args):
            return None
        left: Any
        right: Any
        left, right = (self._terms.get(arg) or arg for arg in (args[0], args[-1]))
        if name == "neg":
            return left.times(-1.0)
        if name in ("add", "sub", "rsub"):
            # A held value is a plain constant, and no part of the loss that goes unminimized.
            left, right = (float(each) if is_held(each) else each for each in (left, right))
            left = _negated(left) if name == "rsub" else left
            right = _negated(right) if name == "sub" else right
            return left.plus(right) if isinstance(left, Terms) else right.plus(left)
        if name == "mul":
            return left.times(args[1]) if isinstance(left, Terms) else right.times(left)
        if name in ("div", "true_divide") and isinstance(left, Terms):
            return left.times(args[1], invert=True)
        return None


def require_same_factors(first: Terms, later: Terms) -> None:
    """Refuse a loss, such as a ratio of two sums, whose scale changed with the dither."""
    pairs = zip(first.factors, later.factors, strict=False)
    if any(a != b and (a - b).isfinite() for a, b in pairs):
        raise UnsplittableError("it is multiplied or divided by a tensor that depends on the model")


def _tensors_in(batch: Any) -> Iterator[Tensor]:
    if isinstance(batch, Tensor):
        yield from [batch] if batch.ndim else []
    elif isinstance(batch, Mapping):
        # Labels first: an input may have a row for each image or patch, not each example.
        for key in sorted(batch, key=lambda key: key != "labels"):
            yield from _tensors_in(batch[key])
    elif isinstance(batch, list | tuple):
        for item in batch:
            yield from _tensors_in(item)
    elif hasattr(batch, "__dataclass_fields__"):
        yield from _tensors_in({name: getattr(batch, name) for name in batch.__dataclass_fields__})


def _is_scalar(value: Any) -> bool:
    return value.numel() == 1 if isinstance(value, Tensor) else isinstance(value, int | float)


def _negated(value: Any) -> Any:
    return value.times(-1.0) if isinstance(value, Terms) else -1.0 * value
