"""Keeping chosen parameters in memory while Accelerate offloads the rest.

Around each call of a module, Accelerate's hook replaces all of its parameters: by stored values
before, and by meta tensors after. A trained parameter must instead stay one object throughout.
"""

import functools
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn


@dataclass(frozen=True)
class Offload:
    """The hook that fetches a module's tensors, and what its keys for them begin with."""

    module: nn.Module
    hook: Any
    prefix: str

    @property
    def device(self) -> torch.device:
        return torch.device(self.hook.execution_device)

    def fetch(self, name: str) -> Tensor:
        try:
            return self.hook.weights_map[self.prefix + name]
        except KeyError:
            raise ValueError(
                f"Accelerate stores no value for '{self.prefix}{name}', which was added inside a "
                "block that it fetches whole. Add adapters before offloading the model."
            ) from None

    def exempt(self, name: str) -> None:
        """Make the hook leave one of the module's parameters alone."""
        if not isinstance(self.hook, _Exempting):
            self.hook.__class__ = _exempting_class(self.hook.__class__)
            self.hook.exempted = []
        self.hook.exempted.append((self.module, name))
        # Or removing the hook would bring back the value from before training.
        self.hook.original_devices.pop(self.prefix + name, None)


def find_offloads(model: nn.Module) -> dict[nn.Module, Offload]:
    """The modules whose tensors are offloaded, by a hook of their own or of an ancestor."""
    found = {}
    for module in model.modules():
        for hook in _offloading_hooks(getattr(module, "_hf_hook", None)):
            served = module.named_modules() if hook.place_submodules else [("", module)]
            for name, member in served:
                found[member] = Offload(member, hook, f"{name}." if name else "")
    return found


def _offloading_hooks(hook: Any) -> Iterator[Any]:
    if getattr(hook, "offload", False) is True:
        yield hook
    for member in getattr(hook, "hooks", ()):
        yield from _offloading_hooks(member)


class _Exempting:
    """Mixed into a hook, hides some parameters while it runs."""

    exempted: list[tuple[nn.Module, str]]

    def pre_forward(self, /, *args: Any, **kwargs: Any) -> Any:
        with self._hiding():
            return super().pre_forward(*args, **kwargs)  # type: ignore[misc]

    def post_forward(self, /, *args: Any, **kwargs: Any) -> Any:
        with self._hiding():
            return super().post_forward(*args, **kwargs)  # type: ignore[misc]

    def detach_hook(self, module: nn.Module) -> nn.Module:
        with self._hiding():
            return super().detach_hook(module)  # type: ignore[misc]

    @contextmanager
    def _hiding(self) -> Iterator[None]:
        hidden = [
            (module._parameters, name, module._parameters[name])
            for module, name in self.exempted
            if name in module._parameters
        ]
        try:
            for parameters, name, _ in hidden:
                parameters[name] = None
            yield
        finally:
            for parameters, name, parameter in hidden:
                parameters[name] = parameter


@functools.cache
def _exempting_class(original: type) -> type:
    return type(original.__name__, (_Exempting, original), {})
