"""Following a head's logits to the few values that the loss reads of them.

A loss sees a softmax through values such as the log-probability of one picked token. Moving each
logit in turn would show that value's slope to be a·softmax + b·onehot, so that form is assumed, and
checked later. A tape of the calls on the logits lets a replay skip all vocabulary-wide work.
"""

from collections.abc import Mapping
from enum import Enum, auto
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn import functional as F
from torch.utils._pytree import tree_map_only

from torch_slba.evaluation.tensor_notes import TensorNotes
from torch_slba.layerwise.contracts.stream import Reading, Slopes, Trace
from torch_slba.layerwise.runners.eager.cache import stand_in
from torch_slba.layerwise.runners.eager.layers import NARROW_WIDTH
from torch_slba.layerwise.runners.eager.operations import (
    DESCRIPTIONS,
    NoAutocast,
    NoModes,
    leaves,
    name_of,
)
from torch_slba.layerwise.runners.eager.softmax import Cap, Classes, Softmax

_SAME_VALUES = frozenset({
    "float", "double", "half", "bfloat16", "to", "type", "type_as", "contiguous", "clone", "detach",
    "data", "cpu", "masked_fill", "masked_fill_", "nan_to_num", "clamp", "clamp_min",
    "add", "add_", "__add__", "__iadd__", "__radd__", "sub", "sub_", "__sub__", "__isub__",
})  # fmt: skip
_CAPS = frozenset({"tanh", "sigmoid", "softsign", "atan", "asinh"})
_PRODUCTS = frozenset({"mul", "mul_", "__mul__", "__rmul__", "__imul__"})
_QUOTIENTS = frozenset({"div", "div_", "__truediv__", "__itruediv__", "true_divide"})
_NEGATIONS = frozenset({"neg", "neg_", "__neg__"})
_RESHAPES = frozenset({"view", "reshape", "flatten", "unflatten", "view_as", "reshape_as"})
_MOVES = frozenset({
    "__getitem__", "transpose", "swapaxes", "permute", "movedim", "T", "mT", "t", "narrow",
    "select", "index_select", "cat", "concat", "stack", "split", "chunk", "unbind", "squeeze",
    "unsqueeze",
})  # fmt: skip
_PICKS = frozenset({"__getitem__", "gather", "take_along_dim", "index_select", "select"})


class Form(Enum):
    LOGITS = auto()
    LOG_PROBABILITIES = auto()
    PROBABILITIES = auto()
    UNKNOWN = auto()


_FORMS = {
    ("log_softmax", Form.LOGITS): Form.LOG_PROBABILITIES,
    ("log_softmax", Form.LOG_PROBABILITIES): Form.LOG_PROBABILITIES,
    ("softmax", Form.LOGITS): Form.PROBABILITIES,
    ("log", Form.PROBABILITIES): Form.LOG_PROBABILITIES,
    ("exp", Form.LOG_PROBABILITIES): Form.PROBABILITIES,
}


class _Wide(NamedTuple):
    """What is known of a tensor that has an axis of classes."""

    #: Its shape with two classes. Each entry holds the number of the head's row that it came from.
    rows: Tensor
    axis: int
    form: Form = Form.LOGITS
    #: The factor on the head's logits, and that on the form's values since.
    temperature: Any = 1.0
    factor: Any = 1.0
    cap: Cap | None = None


class _Kind(NamedTuple):
    #: A stand-in for a tensor with an axis of classes.
    like: Tensor


class Tape:
    """Filled in the survey, with the trace's readings. Rows are numbered over all of the heads."""

    def __init__(self, trace: Trace) -> None:
        self.trace = trace
        #: For each call on logits, its result with a _Kind or a _Read for each tensor.
        self.results: list[Any] = []
        self._wide: TensorNotes[_Wide] = TensorNotes()
        self._sums: TensorNotes[bool] = TensorNotes()
        self._classes: Classes | None = None
        self._rows, self._has_started = 0, False
        self._peaks = torch.empty(0)

    def start(self, logits: Tensor, classes: Classes | None) -> None:
        """``classes`` is None for a model that is not trained."""
        rows = torch.arange(logits.shape[:-1].numel(), device=logits.device) + self._rows
        self._has_started = True
        if classes is not None:
            self._classes, self._rows = classes, self._rows + len(rows)
        form, rows = (Form.LOGITS, rows) if classes else (Form.UNKNOWN, torch.full_like(rows, -1))
        self._wide.set(logits, _Wide(_doubled(rows, logits.shape, -1), logits.ndim - 1, form))

    def note(self, func: Any, args: tuple, kwargs: dict[str, Any], result: Any) -> None:
        given = ((x, wide) for x in leaves(*args, *kwargs.values()) if (wide := self._wide.get(x)))
        if not self._has_started or (first := next(given, None)) is None:
            return
        with NoModes(), NoAutocast(), torch.no_grad():
            if not any(isinstance(each, Tensor) for each in leaves(result)):
                is_description = result is None or isinstance(result, DESCRIPTIONS)
                self.trace.has_escaped |= not is_description
                self.results.append(result if is_description else None)
                return
            call = _Operation(func, name_of(func), args, kwargs, *first)
            moved = iter(self._moved_rows(call))
            self.results.append(
                tree_map_only(Tensor, lambda x: self._note(call, x, next(moved, None)), result)
            )

    def _note(self, call: "_Operation", result: Tensor, moved: Tensor | None) -> Any:
        wide = self._follow(call, result, moved)
        if wide is not None:
            self._wide.set(result, wide)
            return _Kind(stand_in(result))
        is_constant = not (call.wide.rows >= 0).any() if call.wide.form == Form.UNKNOWN else False
        is_known = result.is_floating_point() and call.wide.form != Form.UNKNOWN
        slopes = self._slopes(call, result) if is_known else None
        if call.name == "logsumexp":
            self._sums.set(result, True)
        self.trace.readings.append(Reading(result.clone(), slopes, is_constant))
        return _Read(len(self.trace.readings) - 1)

    def _moved_rows(self, call: "_Operation") -> list[Tensor]:
        """The same call, on the rows' numbers."""
        if call.name not in _MOVES:
            return []
        args, kwargs = tree_map_only(
            Tensor,
            lambda x: wide.rows if (wide := self._wide.get(x)) else x,
            (call.args, call.kwargs),
        )
        try:
            return list(leaves(call.func(*args, **kwargs)))
        except (IndexError, RuntimeError):
            # It picks classes.
            return []

    def _follow(self, call: "_Operation", result: Tensor, moved: Tensor | None) -> _Wide | None:
        """None if the result has no axis of classes."""
        wide, name, width = call.wide, call.name, call.source.shape[call.wide.axis]
        if moved is not None and moved.ndim == result.ndim:
            axes = [axis for axis in range(moved.ndim) if moved.shape[axis] != result.shape[axis]]
            if len(axes) == 1 and moved.shape[axes[0]] == 2:
                return wide._replace(rows=moved, axis=axes[0])
        if name in _RESHAPES:
            after = call.source.shape[wide.axis + 1 :].numel()
            for axis in range(result.ndim):
                if result.shape[axis] == width and result.shape[axis + 1 :].numel() == after:
                    rows = _doubled(wide.rows.select(wide.axis, 0), result.shape, axis)
                    return wide._replace(rows=rows, axis=axis)
        if result.shape == call.source.shape and name not in _PICKS:
            return self._elementwise(call)
        if result.numel() > NARROW_WIDTH * wide.rows.numel() // 2 or name in _RESHAPES:
            rows = wide.rows.amax().expand(2)
            return _Wide(rows, 0, Form.UNKNOWN) if result.ndim else None
        return None

    def _elementwise(self, call: "_Operation") -> _Wide:
        wide, name = call.wide, call.name
        other = call.args[1] if len(call.args) > 1 else None
        if wide.form == Form.UNKNOWN:
            return wide
        if self._sums.get(other) and "sub" in name:
            return wide._replace(form=Form.LOG_PROBABILITIES)
        if name in _SAME_VALUES and not (isinstance(other, Tensor) and other is call.source):
            return wide
        if name in _CAPS and wide.form == Form.LOGITS and wide.cap is None:
            return wide._replace(cap=self._cap(call))
        if (name, wide.form) in _FORMS and (name in ("log", "exp") or call.is_along_classes()):
            return wide._replace(form=_FORMS[name, wide.form])
        is_number = isinstance(other, int | float) or (isinstance(other, Tensor) and not other.ndim)
        if name in _NEGATIONS or (is_number and name in _PRODUCTS | _QUOTIENTS):
            factor: Any = -1.0 if name in _NEGATIONS else other
            factor = 1 / factor if name in _QUOTIENTS else factor
            if wide.form == Form.LOGITS:
                cap = wide.cap and wide.cap._replace(factor=wide.cap.factor * factor)
                return wide._replace(temperature=wide.temperature * factor, cap=cap)
            return wide._replace(factor=wide.factor * factor)
        return wide._replace(form=Form.UNKNOWN)

    def _cap(self, call: "_Operation") -> Cap:
        """It holds the peaks of earlier runs too, since a closure may join their logits."""
        rows, own = call.wide.rows.select(call.wide.axis, 0), call.source.amax(call.wide.axis)
        self._peaks = F.pad(self._peaks.to(own.device), (0, self._rows - len(self._peaks)))
        self._peaks[rows] = call.on(own.float())
        return Cap.of(call.on, self._peaks)

    def _slopes(self, call: "_Operation", result: Tensor) -> Slopes | None:
        assert self._classes is not None
        wide, source = call.wide, call.source
        values = source.movedim(wide.axis, -1)
        rows, places = wide.rows.select(wide.axis, 0).flatten(), None
        every = torch.arange(len(rows), device=rows.device)
        entries, picked, softmax, onehot = every, every * 0, 1.0, 0.0
        if call.func in (F.cross_entropy, F.nll_loss):
            target, options = call.argument(1, "target"), call.kwargs
            if target.is_floating_point() or wide.axis != min(1, source.ndim - 1):
                return None
            places = (target.flatten() != options.get("ignore_index", -100)).nonzero()[:, 0]
            picked, classes = target.flatten()[places], options.get("weight")
            weights = (
                torch.ones(len(places), device=rows.device) if classes is None else classes[picked]
            )
            weights = weights / weights.sum() if options.get("reduction") == "mean" else weights
            entries = places if options.get("reduction") == "none" else 0 * places
            # Label smoothing also raises all classes alike, which is small beside the rest.
            onehot = (options.get("label_smoothing", 0.0) - 1) * weights
            is_normalized = call.func is F.cross_entropy or wide.form != Form.LOGITS
            softmax = -onehot * is_normalized
        elif call.name in _PICKS:
            grid = every.view(values.shape[:-1]).unsqueeze(wide.axis).expand(source.shape)
            columns = torch.arange(values.shape[-1], device=rows.device).expand(values.shape)
            places, picked = (
                call.on(each).flatten() for each in (grid, columns.movedim(-1, wide.axis))
            )
            entries = torch.arange(len(places), device=rows.device)
            onehot = result.flatten() / wide.factor if wide.form == Form.PROBABILITIES else 1.0
            softmax = 0.0 if wide.form == Form.LOGITS else -onehot
        elif call.name != "logsumexp" or wide.form != Form.LOGITS or not call.is_along_classes():
            return None
        self.trace.has_softmax |= not (isinstance(softmax, float) and softmax == 0)
        places, scale = every if places is None else places, wide.temperature * wide.factor
        given = Softmax(values, wide.factor, wide.form == Form.PROBABILITIES, rows, wide.cap)
        vectors = self._classes.combine(given, places, picked, softmax, onehot)
        return Slopes(entries, rows[places], vectors * scale)


class _Read(NamedTuple):
    number: int


class _Operation(NamedTuple):
    func: Any
    name: str
    args: tuple
    kwargs: dict[str, Any]
    #: Its first argument with an axis of classes.
    source: Tensor
    wide: _Wide

    def argument(self, position: int, keyword: str) -> Any:
        return self.args[position] if len(self.args) > position else self.kwargs.get(keyword)

    def is_along_classes(self) -> bool:
        axis = self.argument(1, "dim")
        axis = axis[0] if isinstance(axis, list | tuple) and len(axis) == 1 else axis
        return isinstance(axis, int) and axis % self.source.ndim == self.wide.axis

    def on(self, other: Tensor) -> Tensor:
        """The same call, with another tensor in place of the source."""
        args, kwargs = tree_map_only(
            Tensor, lambda x: other if x is self.source else x, (self.args, self.kwargs)
        )
        return self.func(*args, **kwargs)


class Playback:
    """Serves one replay from a tape. ``shifts`` are added to the readings of those numbers."""

    def __init__(self, tape: Tape, shifts: Mapping[int, Tensor]) -> None:
        self._readings, self._shifts = tape.trace.readings, shifts
        self._results = iter(tape.results)
        self._stand_ins: dict[int, Tensor] = {}

    def stand_in(self, like: Tensor) -> Tensor:
        with NoModes():
            tensor = stand_in(like)
        self._stand_ins[id(tensor)] = tensor
        return tensor

    def serves(self, args: tuple, kwargs: dict[str, Any]) -> bool:
        known = self._stand_ins
        return bool(known) and any(id(each) in known for each in leaves(*args, *kwargs.values()))

    def next_result(self) -> Any:
        return self._rebuilt(next(self._results))

    def _rebuilt(self, result: Any) -> Any:
        if isinstance(result, _Kind):
            return self.stand_in(result.like)
        if isinstance(result, _Read):
            value, shift = self._readings[result.number].value, self._shifts.get(result.number)
            return value.clone() if shift is None else value + shift
        if isinstance(result, list | tuple) and not isinstance(result, torch.Size):
            return type(result)([*map(self._rebuilt, result)])
        return result


def _doubled(rows: Tensor, shape: torch.Size, axis: int) -> Tensor:
    sizes = list(shape)
    sizes[axis] = 1
    rows = rows.reshape(sizes)
    return torch.cat([rows, rows], axis)
