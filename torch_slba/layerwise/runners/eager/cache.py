"""Skipping the calls of modules that a pass cannot change, by serving what the survey recorded."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass, field
from enum import Enum, auto
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn
from torch.utils._pytree import TreeSpec, tree_unflatten

from torch_slba.evaluation.generators import Rewinder, States
from torch_slba.layerwise.runners.eager.calls import CallCounter
from torch_slba.layerwise.runners.eager.operations import NoModes, leaves

#: An entry's place in the tree of calls: its number among the calls of each module around it.
Path = tuple[int, ...]

# What an outermost call takes or gives is not kept if it is larger, as a vocabulary's logits are.
_MOST_ENTRIES = 2**24
_PLAIN_VALUES = (
    type(None),
    bool,
    int,
    float,
    str,
    torch.dtype,
    torch.device,
    np.ndarray,
    np.generic,
)


class Cut(Enum):
    """A point in an outermost call, before which some kind of pass changes nothing."""

    #: The first use of a trained parameter.
    TRAINED = auto()
    #: The first layer of the stream that may be shifted, the end of the last one, and the head.
    WRITERS = auto()
    TOP = auto()
    HEAD = auto()


def stand_in(like: "Tensor | Output") -> Tensor:
    """A tensor that takes no memory. It holds NaN, so that reading it by mistake cannot pass."""
    value = torch.nan if like.dtype.is_floating_point else 0
    return torch.full((), value, dtype=like.dtype, device=like.device).expand(like.shape)


class Output:
    """A tensor that a call returned. Its value is kept only if something outside calls reads it."""

    def __init__(self, tensor: Tensor, path: Path) -> None:
        self.shape, self.dtype, self.device = tensor.shape, tensor.dtype, tensor.device
        self.path = path
        self.value: Tensor | None = None
        #: Whether the value is a copy, which the model cannot write to.
        self.is_own = False

    def served(self) -> Tensor:
        return stand_in(self) if self.value is None else self.value.clone()


class Entry(NamedTuple):
    module: nn.Module
    #: The result, flattened, with an Output for each tensor.
    leaves: list[Any]
    structure: TreeSpec
    #: The cuts that came before the call's end. It can be skipped in a pass from any other.
    passed: frozenset[Cut]
    #: What else the call did: to the generators, to the counts of calls, and to the dictionaries
    #: among its arguments, by their position or keyword.
    random: States
    counted: list[Hashable]
    effects: dict[int | str, dict]


class _Opaque(NamedTuple):
    """Stands for an argument of which only the type can be compared, such as a KV cache."""

    kind: type


@dataclass
class Recording:
    entries: dict[Path, Entry] = field(default_factory=dict)
    #: Of each outermost call, as `comparable` gives them.
    arguments: dict[Path, list[Any] | None] = field(default_factory=dict)


class Cache:
    """A pass's walk through the tree of calls."""

    #: Whether `before` and `after` must be shown the next torch call.
    sees_operations = False

    def __init__(self, recording: Recording, random: Rewinder) -> None:
        self.recording, self._random = recording, random
        self._path: Path = ()
        self._children = 0

    def call(
        self, module: nn.Module, args: tuple, kwargs: dict, call: Callable, counter: CallCounter
    ) -> Any:
        path, self._children = (*self._path, self._children + 1), 0
        self._path = path
        try:
            return self._call(module, args, kwargs, call, counter)
        finally:
            self._path, self._children = path[:-1], path[-1]

    def before(self, func: Any, args: tuple, kwargs: dict[str, Any]) -> None:
        pass

    def after(self, func: Any, args: tuple, kwargs: dict[str, Any], result: Any) -> None:
        pass

    def _call(
        self, module: nn.Module, args: tuple, kwargs: dict, call: Callable, counter: CallCounter
    ) -> Any:
        raise NotImplementedError


class Server(Cache):
    """Skips the calls that end before ``cut``, in outermost calls that get the same arguments."""

    def __init__(self, recording: Recording, random: Rewinder, cut: Cut) -> None:
        super().__init__(recording, random)
        self._cut, self._is_same = cut, False

    def _call(
        self, module: nn.Module, args: tuple, kwargs: dict, call: Callable, counter: CallCounter
    ) -> Any:
        if len(self._path) == 1:
            with NoModes():
                known = self.recording.arguments.get(self._path)
                self._is_same = _are_same(known, comparable(args, kwargs)) and (
                    # These passes only measure a guess, which whole passes then judge.
                    self._cut in (Cut.TOP, Cut.HEAD)
                    or not any(isinstance(each, _Opaque) for each in known or ())
                )
        entry = self.recording.entries.get(self._path) if self._is_same else None
        if entry is None or entry.module is not module or self._cut in entry.passed:
            return call()
        counter.repeat(entry.counted)
        for name, written in entry.effects.items():
            (args[name] if isinstance(name, int) else kwargs[name]).update(written)
        with NoModes():
            self._random.jump_to(entry.random)
            served = [each.served() if isinstance(each, Output) else each for each in entry.leaves]
        return tree_unflatten(served, entry.structure)


def comparable(args: tuple, kwargs: dict[str, Any]) -> list[Any] | None:
    """The arguments of a call as a flat list, or None if some cannot be compared later."""
    given = list(leaves(args, kwargs))
    if any(isinstance(each, Tensor) and (is_large(each) or not is_dense(each)) for each in given):
        return None
    return [x if isinstance(x, (Tensor, *_PLAIN_VALUES)) else _Opaque(type(x)) for x in given]


def is_dense(value: Any) -> bool:
    return isinstance(value, Tensor) and value.layout == torch.strided and not value.is_nested


def is_large(value: Any) -> bool:
    return isinstance(value, Tensor) and value.numel() > _MOST_ENTRIES


def _are_same(first: list[Any] | None, second: list[Any] | None) -> bool:
    if first is None or second is None or len(first) != len(second):
        return False
    return all(map(_is_same, first, second))


def _is_same(first: Any, second: Any) -> bool:
    if isinstance(first, Tensor) and isinstance(second, Tensor):
        return first is second or (first.device == second.device and torch.equal(first, second))
    if isinstance(first, np.ndarray):
        return first is second or (type(first) is type(second) and np.array_equal(first, second))
    return type(first) is type(second) and first == second
