"""Naming the calls of a pass, and the modules that make them."""

from collections.abc import Container, Hashable, Iterable

import torch
from torch import nn

from torch_slba.layerwise.contracts.sites import Call, Layer

#: Begins the name of a module that is no part of the optimizer's model, such as a reference's.
FOREIGN = "<other>."


class CallCounter:
    def __init__(self) -> None:
        #: All that was counted, with None where a forward began. A cache repeats what it skips.
        self.log: list[Hashable] = []
        self._forward = -1
        self._counts: dict[Hashable, int] = {}

    def begin_forward(self) -> None:
        self.log.append(None)
        self._forward, self._counts = self._forward + 1, {}

    def next(self, name: Hashable) -> Call:
        self.log.append(name)
        ordinal = self._counts.get(name, 0)
        self._counts[name] = ordinal + 1
        return Call(name, ordinal, self._forward)

    def repeat(self, log: Iterable[Hashable]) -> None:
        for name in log:
            if name is None:
                self.begin_forward()
            else:
                self.next(name)


class Modules:
    """A model's modules. ``trained`` holds the ids of the parameters that a step moves."""

    def __init__(self, model: nn.Module, trained: Container[int]) -> None:
        self._names = {module: name for name, module in model.named_modules()}
        #: Those with a trained parameter at any depth. An outermost call of one is a forward.
        self.holders: set[nn.Module] = set()
        self._find_holders(model, trained, set())

    def name(self, module: nn.Module) -> str:
        if module not in self._names:
            for name, each in module.named_modules():
                self._names.setdefault(each, FOREIGN + name)
        return self._names[module]

    def without(self, layers: Iterable[Layer]) -> set[nn.Module]:
        """The model's modules that hold none of these layers, at any depth."""
        names = {layer.of.removesuffix("@") for layer in layers}
        own = [module for module, name in self._names.items() if not name.startswith(FOREIGN)]
        around = {module for module in own if self._names[module] in names}
        # Children come after their parents.
        for module in reversed(own):
            if not around.isdisjoint(module._modules.values()):
                around.add(module)
        return {*own} - around

    def _find_holders(self, module: nn.Module, trained: Container[int], seen: set) -> bool:
        if module not in seen and not isinstance(module, torch.jit.ScriptModule):
            seen.add(module)
            below = [self._find_holders(child, trained, seen) for child in module.children()]
            if any(below) or any(id(each) in trained for each in module._parameters.values()):
                self.holders.add(module)
        return module in self.holders
