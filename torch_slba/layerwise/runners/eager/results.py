"""Keeping what the closure's models return, and handing it back so that only the loss runs."""

from collections.abc import Callable, Container, Mapping
from typing import Any, NamedTuple

from torch import Tensor, nn
from torch.utils._pytree import TreeSpec, tree_flatten, tree_unflatten

from torch_slba.evaluation.generators import Rewinder, States
from torch_slba.evaluation.modules import watching_modules
from torch_slba.layerwise.contracts.sites import Call
from torch_slba.layerwise.runners.eager.cache import is_dense
from torch_slba.layerwise.runners.eager.operations import NoModes

# A step keeps the results of each of its passes, so those of a vocabulary's size are left out.
_MOST_ENTRIES = 2**21
_NAME = "@result"


class _Result(NamedTuple):
    #: Flattened. A Call stands for each floating-point tensor.
    leaves: list[Any]
    structure: TreeSpec
    random: States


class Results:
    """Serves one step. It sees the outermost calls of modules with weights, frozen or not."""

    def __init__(self, holders: Container[nn.Module], random: Rewinder) -> None:
        self._holders, self._random = holders, random
        self._first: list[_Result] = []

    def keep(self, function: Callable[[], Tensor], kept: dict[Call[str], Tensor]) -> Tensor:
        """Call it, and fill ``kept``. The first such pass gives all else that a replay serves."""
        results: list[_Result] = []
        forward, is_inside = -1, False

        def watch(module: nn.Module, args: tuple, kwargs: dict, call: Callable) -> Any:
            nonlocal forward, is_inside
            if is_inside or not _has_weights(module):
                return call()
            forward, is_inside = forward + (module in self._holders), True
            try:
                result = call()
            finally:
                is_inside = False
            leaves, structure = tree_flatten(result)
            with NoModes():
                for index, leaf in enumerate(leaves):
                    if is_dense(leaf) and leaf.is_floating_point():
                        leaves[index] = Call(_NAME, len(kept), forward)
                        is_small = leaf.numel() <= _MOST_ENTRIES
                        kept[leaves[index]] = (
                            leaf.detach().clone() if is_small else leaf.new_empty(0)
                        )
            results.append(_Result(leaves, structure, self._random.states()))
            return result

        with watching_modules(watch, is_eager=True):
            losses = function()
        if not all(each.numel() for each in kept.values()):
            kept.clear()
        self._first = self._first or results
        return losses

    def serve(self, function: Callable[[], Tensor], values: Mapping[Call[str], Tensor]) -> Tensor:
        results = iter(self._first)

        def watch(module: nn.Module, args: tuple, kwargs: dict, call: Callable) -> Any:
            if not _has_weights(module) or (result := next(results, None)) is None:
                return call()
            self._random.jump_to(result.random)
            leaves = [values[x].clone() if isinstance(x, Call) else x for x in result.leaves]
            return tree_unflatten(leaves, result.structure)

        with watching_modules(watch, is_eager=True):
            return function()


def _has_weights(module: nn.Module) -> bool:
    return next(module.parameters(), None) is not None
