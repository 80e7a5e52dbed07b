"""Recording the survey for the cache.

Only the largest calls that end before a cut are kept. Of their outputs, only those are held that
are alive at a cut or that code between the calls reads, so a chain of frozen layers costs one.
"""

import weakref
from collections.abc import Callable, Container, MutableMapping, Set
from typing import Any

import torch
from torch import Tensor, nn
from torch.utils._pytree import tree_flatten

from torch_slba.evaluation.generators import Rewinder
from torch_slba.layerwise.runners.eager.cache import (
    Cache,
    Cut,
    Entry,
    Output,
    Path,
    Recording,
    comparable,
    is_dense,
    is_large,
)
from torch_slba.layerwise.runners.eager.calls import CallCounter
from torch_slba.layerwise.runners.eager.operations import DESCRIPTIONS, NoModes, leaves, written_by


class Recorder(Cache):
    """``trained`` holds the ids of parameters.

    No cut of the stream is expected inside the ``whole`` modules, so their parts are not recorded.
    """

    def __init__(
        self, random: Rewinder, trained: Container[int], cuts: Set[Cut], whole: Container[nn.Module]
    ) -> None:
        super().__init__(Recording(), random)
        #: Whether a module began after a trained parameter's use, and was still taken as frozen.
        self.is_doubtful = False
        self._trained, self._cuts, self._has_met_trained = trained, cuts, False
        self._whole, self._is_inside_whole = whole, False
        self._passed: frozenset[Cut] = frozenset()
        #: A parameter that the closure itself has used may reach any later call unchanged.
        self._passed_for_good: frozenset[Cut] = frozenset()
        #: Outputs whose value is not held, by the id of their tensor.
        self._loose: dict[int, tuple[weakref.ref, list[Output]]] = {}

    @property
    def sees_operations(self) -> bool:  # type: ignore[override]
        return not (self._is_inside_whole or (self._path and self._passed >= self._cuts))

    def cut(self, cut: Cut) -> None:
        self._has_met_trained = True
        if cut == Cut.TRAINED and not self._path:
            self._passed_for_good = frozenset({cut})
        if cut in self._passed:
            return
        self._passed |= {cut}
        if cut not in self._cuts:
            return
        copies: dict[int, Tensor] = {}
        with NoModes():
            for key in list(self._loose):
                self._hold(key)
            for entry in self.recording.entries.values():
                for leaf in entry.leaves:
                    if isinstance(leaf, Output) and leaf.value is not None and not leaf.is_own:
                        if id(leaf.value) not in copies:
                            copies[id(leaf.value)] = leaf.value.clone()
                        leaf.value, leaf.is_own = copies[id(leaf.value)], True

    def before(self, func: Any, args: tuple, kwargs: dict[str, Any]) -> None:
        if args and id(args[0]) in self._loose and written_by(func, args, kwargs) is args[0]:
            with NoModes():
                self._hold(id(args[0]), self._path, copy=True)

    def after(self, func: Any, args: tuple, kwargs: dict[str, Any], result: Any) -> None:
        if not isinstance(result, DESCRIPTIONS) and func is not Tensor.stride:
            for each in leaves(*args, *kwargs.values()):
                if id(each) in self._trained:
                    self.cut(Cut.TRAINED)
                elif id(each) in self._loose:
                    self._hold(id(each), self._path)

    def _call(
        self, module: nn.Module, args: tuple, kwargs: dict, call: Callable, counter: CallCounter
    ) -> Any:
        path, entries = self._path, self.recording.entries
        if len(path) == 1:
            self._passed = self._passed_for_good
            with NoModes():
                self.recording.arguments[path] = comparable(args, kwargs)
        if self._is_inside_whole or self._passed >= self._cuts:
            return call()
        before, start, is_late = self._passed, len(counter.log), self._has_met_trained
        # A module may use its parameters out of sight, as in a kernel of its own.
        is_script = isinstance(module, torch.jit.ScriptModule)
        own = module.parameters() if is_script else module._parameters.values()
        if any(id(parameter) in self._trained for parameter in own):
            self.cut(Cut.TRAINED)
        given = (*enumerate(args), *kwargs.items())
        dictionaries = {name: (x, dict(x)) for name, x in given if isinstance(x, MutableMapping)}
        self._is_inside_whole = Cut.TRAINED in self._passed and module in self._whole
        try:
            result = call()
        finally:
            self._is_inside_whole = False
        results, structure = tree_flatten(result)
        with NoModes():
            if len(path) == 1 and any(map(is_large, results)):
                return result
            # This call stands for those inside it, which are the last entries.
            is_uncut = self._cuts.isdisjoint(self._passed - before)
            while is_uncut and entries and next(reversed(entries))[: len(path)] == path:
                entries.popitem()
            if not self._passed >= self._cuts:
                effects = {
                    name: {key: x for key, x in now.items() if old.get(key, old) is not x}
                    for name, (now, old) in dictionaries.items()
                }
                outputs = [self._output(each, path) if is_dense(each) else each for each in results]
                done = self._random.states(), counter.log[start:], effects
                entries[path] = Entry(module, outputs, structure, self._passed, *done)
                self.is_doubtful |= is_late and Cut.TRAINED not in self._passed
        return result

    def _output(self, tensor: Tensor, path: Path) -> Output:
        output, key, loose = Output(tensor, path), id(tensor), self._loose
        if len(path) == 1:
            # The closure may hand it to anything, and no cut need follow.
            output.value, output.is_own = tensor.clone(), True
        elif key in loose:
            loose[key][1].append(output)
        else:
            loose[key] = weakref.ref(tensor, lambda _: loose.pop(key, None)), [output]
        return output

    def _hold(self, key: int, frame: Path | None = None, copy: bool = False) -> None:
        """Hold a tensor for the calls that returned it: all of them, or those made by ``frame``."""
        reference, outputs = self._loose.get(key, (lambda: None, []))
        chosen = [output for output in outputs if frame is None or output.path[:-1] == frame]
        if chosen and (tensor := reference()) is not None:
            value = tensor.clone() if copy else tensor
            for output in chosen:
                output.value, output.is_own = value, copy
                outputs.remove(output)
