"""The one tracer. It sees a pass's torch calls and calls of modules, and shows them to its parts.

In order, they are: a listener, which sees the stream's linear layers, trained or frozen; the cache;
and the uses of the trained parameters. A pass may go without any of them.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

from torch import Tensor, nn
from torch.overrides import TorchFunctionMode

from torch_slba.evaluation.modules import call_plainly, watching_modules
from torch_slba.layerwise.contracts.sites import Call
from torch_slba.layerwise.runners.eager.cache import Cache
from torch_slba.layerwise.runners.eager.calls import CallCounter, Modules
from torch_slba.layerwise.runners.eager.layers import is_plain
from torch_slba.layerwise.runners.eager.linear import Linear, linear_module, linear_product
from torch_slba.layerwise.runners.eager.operations import NoModes
from torch_slba.layerwise.runners.eager.uses import Uses

#: Makes a layer's call, with these inputs.
Compute = Callable[[Tensor], Tensor]
#: Makes a torch call, from the function, its arguments and its keywords.
Operate = Callable[[Any, tuple, dict[str, Any]], Any]


class Listener:
    """What a pass does at the stream. By default, nothing."""

    def at_linear(
        self, call: Call[str], linear: Linear, mask: Tensor | None, inputs: Tensor, compute: Compute
    ) -> Tensor:
        return compute(inputs)

    def at_operation(self, func: Any, args: tuple, kwargs: dict[str, Any], operate: Operate) -> Any:
        """Any torch call outside a linear layer."""
        return operate(func, args, kwargs)


class _Frame(NamedTuple):
    """A running call of a module, or the closure itself."""

    module: nn.Module | None = None
    is_in_forward: bool = False
    #: The attention mask of (texts, tokens) that holds inside it.
    mask: Tensor | None = None


class Tracer(TorchFunctionMode):
    """Serves one pass."""

    def __init__(
        self,
        modules: Modules,
        listener: Listener | None = None,
        cache: Cache | None = None,
        uses: Uses | None = None,
    ) -> None:
        super().__init__()
        self._modules, self._listener, self._cache, self._uses = modules, listener, cache, uses
        self._counter, self._frame, self._is_in_linear = CallCounter(), _Frame(), False

    def run(self, function: Callable[[], Any]) -> Any:
        with watching_modules(self._at_module, is_eager=True), self:
            return function()

    def __torch_function__(
        self, func: Any, types: Any, args: tuple = (), kwargs: dict[str, Any] | None = None
    ) -> Any:
        kwargs = kwargs or {}
        if self._listener is None or self._is_in_linear:
            return self._operate(func, args, kwargs)
        if (found := linear_product(func, args, kwargs)) is None:
            return self._listener.at_operation(func, args, kwargs, self._operate)
        (linear, given), around = found, self._frame.module

        def compute(inputs: Tensor) -> Tensor:
            return self._operate(func, tuple(inputs if x is given else x for x in args), kwargs)

        name = "" if around is None else self._modules.name(around)
        return self._at_linear(f"{name}@", linear, given, compute)

    def _operate(self, func: Any, args: tuple, kwargs: dict[str, Any]) -> Any:
        cache = self._cache if self._cache is not None and self._cache.sees_operations else None
        if cache is not None:
            cache.before(func, args, kwargs)
        if self._uses is None:
            result = func(*args, **kwargs)
        else:
            result = self._uses.operate(func, args, kwargs, self._counter, self._frame.mask)
        if cache is not None:
            cache.after(func, args, kwargs, result)
        return result

    def _at_module(self, module: nn.Module, args: tuple, kwargs: dict, call: Callable) -> Any:
        outer = self._frame
        begins = not outer.is_in_forward and module in self._modules.holders
        if begins:
            self._counter.begin_forward()
            if self._uses is not None:
                self._uses.begin_forward(args, kwargs)
        mask = _mask_in(kwargs, outer.mask) if "attention_mask" in kwargs else outer.mask
        self._frame = _Frame(module, outer.is_in_forward or begins, mask)
        try:
            if self._listener is None or self._is_in_linear:
                return self._call(module, args, kwargs, call)
            name = self._modules.name(module)
            if (linear := linear_module(module, args, kwargs, outer.module)) is None:
                return self._call(module, args, kwargs, call)

            def compute(inputs: Tensor) -> Tensor:
                own = call if inputs is args[0] else partial(call_plainly, module, inputs)
                return self._call(module, (inputs,), {}, own)

            return self._at_linear(name, linear, args[0], compute)
        finally:
            self._frame = outer

    def _call(self, module: nn.Module, args: tuple, kwargs: dict, call: Callable) -> Any:
        if self._uses is not None and module in self._uses.rotated:
            where = self._counter, self._frame.mask
            call = partial(self._uses.call_rotated, module, args, kwargs, call, *where)
        if self._cache is None:
            return call()
        return self._cache.call(module, args, kwargs, call, self._counter)

    def _at_linear(self, name: str, linear: Linear, inputs: Tensor, compute: Compute) -> Tensor:
        assert self._listener is not None
        self._is_in_linear = True
        try:
            call = self._counter.next(name)
            return self._listener.at_linear(call, linear, self._frame.mask, inputs, compute)
        finally:
            self._is_in_linear = False


def _mask_in(kwargs: dict[str, Any], outer: Tensor | None) -> Tensor | None:
    mask = kwargs["attention_mask"]
    with NoModes():
        return mask if mask is None or (is_plain(mask) and mask.ndim == 2) else outer
