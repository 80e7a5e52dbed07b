"""Making every evaluation of a step see the same random numbers, buffers and batch."""

from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from contextlib import nullcontext
from functools import partial
from typing import Any, Self, TypeVar

import torch
from torch import Tensor, nn

from torch_slba.evaluation.call_sites import Moment
from torch_slba.evaluation.generators import Rewinder
from torch_slba.evaluation.gradient_paths import call_module
from torch_slba.evaluation.holding import holding
from torch_slba.evaluation.interrupts import deferring_interrupt
from torch_slba.evaluation.modules import watching_modules
from torch_slba.evaluation.precision import Precision
from torch_slba.evaluation.snapshots import TensorSnapshot
from torch_slba.evaluation.tensor_notes import tensors_among

Result = TypeVar("Result")


class Replay:
    """Makes each call of one step start from the same state, in the user's precision.

    That state is the global generators of torch, Python and NumPy, the given ``buffers``, what is
    passed to `hold`, and the buffers and arguments of the modules that the first call runs. As a
    context manager, it leaves the state as ``keep_effects`` found it, or, after an exception, as
    it was.
    """

    def __init__(self, devices: Iterable[torch.device], buffers: Sequence[Tensor] = ()) -> None:
        devices = list(devices)
        self.calls = 0
        #: The modules that the first call ran, and all that they contain.
        self.modules: set[nn.Module] = set()
        #: The first argument of each of its calls of an embedding table.
        self.lookups: dict[nn.Module, list[Any]] = {}
        #: How often it called each module from outside any other.
        self.outermost_calls: Counter[nn.Module] = Counter()
        self._inside_module = self._has_returned = False
        self._held: dict[Moment, Any] = {}
        self._devices = set(devices)
        self._precision = Precision(devices)
        #: The coarsest precision of autocast, around the step or at those modules; 0 without it.
        self.autocast_rounding = self._precision.autocast_rounding()
        self.random = Rewinder()
        self.random.add(self._devices)
        self._tensors = self._after = TensorSnapshot(buffers)

    def __enter__(self) -> Self:
        self._precision.use_full()
        return self

    def __exit__(self, error_type: type[BaseException] | None, *_: object) -> None:
        with deferring_interrupt():
            self._precision.use_users()
            if error_type:
                self.random.rewind()
                self._tensors.restore()
            else:
                self._note_draws()
                self.random.finish()
                self._after.restore()

    def call(self, function: Callable[[], Result]) -> Result:
        is_first = not self.calls
        if not is_first:
            self._note_draws()
            self.random.rewind()
            self._tensors.restore()
        self.calls += 1
        self._precision.use_users()
        try:
            with (
                holding(self._held, is_first),
                watching_modules(self._watch) if is_first else nullcontext(),
            ):
                result = function()
        finally:
            self._precision.use_full()
        self._has_returned = True
        return result

    def keep_effects(self, finite: bool) -> None:
        """Make the last call the one whose effects outlast the step."""
        if not finite:
            # A bad batch must not spoil running statistics either.
            self._tensors.restore()
        self._after = self._tensors.retaken()

    def _note_draws(self) -> None:
        """As late as can be, for a thread's sake. A call that raised did not make all its draws."""
        if self._has_returned:
            self.random.note_call()
        self._has_returned = False

    def _watch(
        self, module: nn.Module, args: tuple, kwargs: dict[str, Any], call: Callable[[], Any]
    ) -> Any:
        self.autocast_rounding = max(self.autocast_rounding, self._precision.autocast_rounding())
        if module not in self.modules:
            new = [each for each in module.modules() if each not in self.modules]
            self.modules.update(new)
            with torch._C.DisableTorchFunction():
                self._tensors.add_buffers(new)
            self._add_devices([[each._parameters, each._buffers] for each in new])
        self._add_devices((args, kwargs))
        call = partial(call_module, module, call, not self._inside_module)
        if isinstance(module, nn.Embedding | nn.EmbeddingBag):
            self.lookups.setdefault(module, []).append(args[0] if args else kwargs.get("input"))
        if self._inside_module:
            return call()
        self._inside_module = True
        self.outermost_calls[module] += 1
        try:
            return self._tensors.add_if_changed((*args, *kwargs.values()), call)
        finally:
            self._inside_module = False

    def _add_devices(self, holders: Iterable[Any]) -> None:
        """A frozen part of the model may lie on another device, and draw its dropout there."""
        with torch._C.DisableTorchFunction():
            devices = {tensor.device for tensor in tensors_among(holders)} - self._devices
        if devices:
            self._devices |= devices
            self.random.add(devices)
