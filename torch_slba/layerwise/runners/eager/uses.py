"""Seeing each use that a pass makes of the trained parameters.

Uses are caught as torch calls and not as calls of modules, since a weight may be tied, or be read
by a module that does not own it. No weight is written.
"""

import weakref
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from torch_slba.evaluation.modules import call_plainly
from torch_slba.layerwise.contracts.cayley import CayleyCoordinates, is_adapter
from torch_slba.layerwise.contracts.parameters import TrainedParameter, TrainedParameters
from torch_slba.layerwise.contracts.sites import Call, Kind, Site
from torch_slba.layerwise.runners.eager.calls import CallCounter, Modules
from torch_slba.layerwise.runners.eager.layers import Use, is_plain, read_use
from torch_slba.layerwise.runners.eager.operations import NoAutocast, NoModes, name_of, written_by
from torch_slba.layerwise.runners.eager.readouts import READOUT_CALLS, Readouts

# Calls that do not read the values of the tensor that they are given.
_DESCRIBING = frozenset({
    "shape", "size", "dim", "ndim", "ndimension", "numel", "nelement", "__len__", "dtype", "device",
    "layout", "element_size", "stride", "data_ptr", "is_contiguous", "is_floating_point",
    "is_complex", "is_cuda", "is_cpu", "is_meta", "is_nested", "is_sparse", "is_quantized",
    "is_leaf", "grad", "grad_fn", "requires_grad", "requires_grad_", "_version", "__hash__",
    "__set__", "__repr__", "new_zeros", "new_ones", "new_empty", "new_full", "new_tensor",
    "zeros_like", "ones_like", "empty_like", "full_like", "rand_like", "randn_like",
})  # fmt: skip
# Calls that give the values of their first argument again, and read no other's.
_CASTS = frozenset({"to", "type_as", "float", "half", "bfloat16", "double", "contiguous"})
_TRANSPOSES = frozenset({"T", "mT", "t"})
_SWAPPED = {Kind.MATRIX: Kind.TRANSPOSED, Kind.TRANSPOSED: Kind.MATRIX}


class Visitor:
    """What a pass does at the uses. By default, nothing."""

    readouts: Readouts | None = None
    #: If there is one, it is shown each torch call that reads a value.
    at_reading: Callable[[Any, tuple, dict[str, Any]], None] | None = None

    def at_forward(self, args: tuple, kwargs: dict[str, Any]) -> None:
        pass

    def at_sites(self, calls: list[Call[Site]], use: Use, output: Tensor, mask: Any) -> None:
        """It may change ``output.data`` in place."""

    def at_direct(self, member: TrainedParameter) -> Tensor | None:
        """The values to use in place of the parameter's, if any."""
        return None


class _Alias(NamedTuple):
    """A trained parameter, or a tensor whose entries move exactly as that one's do."""

    member: TrainedParameter
    is_transposed: bool = False
    #: The number that was added, if arithmetic made it.
    offset: float | None = None


class Uses:
    """Serves one step, and reports to the visitor of each pass."""

    def __init__(self, members: TrainedParameters, modules: Modules) -> None:
        #: The positions of the parameters that the model itself writes to, as a max-norm does.
        self.written: set[int] = set()
        #: The modules with a trained rotation, which is a site at their inputs or outputs.
        self.rotated = {m: own for m in modules.holders if (own := _rotation_of(m, members))}
        self._members = members

    def begin_pass(self, visitor: Visitor, is_first: bool, has_sites: bool) -> "Uses":
        """The model's own writes take effect in the first pass alone, or they would keep shifts."""
        self._visitor, self._is_first, self._has_sites = visitor, is_first, has_sites
        self._aliases = {key: _Alias(member) for key, member in self._members.by_id.items()}
        #: By their ids, the parameters and the tensors that share their memory.
        self._targets = dict(self._members.by_id)
        self._references: list[weakref.ref] = []
        self._has_used_trained = False
        self._rotating: TrainedParameter | None = None
        return self

    def begin_forward(self, args: tuple, kwargs: dict[str, Any]) -> None:
        self._has_used_trained = False
        self._visitor.at_forward(args, kwargs)

    def operate(self, func: Any, args: tuple, kwargs: dict, counter: CallCounter, mask: Any) -> Any:
        visitor = self._visitor
        if visitor.at_reading and (name_of(func) not in _DESCRIBING or func is torch.autograd.grad):
            visitor.at_reading(func, args, kwargs)
        if self._holds_parameter(args) or (kwargs and self._holds_parameter(kwargs.values())):
            result = self._use(func, args, kwargs, counter, mask)
        else:
            result = func(*args, **kwargs)
        # What comes before a trained parameter is no readout, and later passes may skip it.
        if visitor.readouts is not None and self._has_used_trained and func in READOUT_CALLS:
            return visitor.readouts.pass_on(result, counter)
        return result

    def call_rotated(
        self,
        module: Any,
        args: tuple,
        kwargs: dict,
        call: Callable,
        counter: CallCounter,
        mask: Any,
    ) -> Any:
        """Turning R by I + S is adding S x to the features x, so no frozen weight is read."""
        member, features = self.rotated[module], next(iter((*args, *kwargs.values())), None)
        with NoModes():
            is_site = self._has_sites and is_plain(features)
        if not is_site:
            return call()

        def turned(features: Any, axis: int) -> Tensor:
            # Other function modes must see where the copy comes from.
            copy = features.clone()
            with NoModes():
                blocks = features.shape[axis] // member.block_size
                inputs = features.movedim(axis, -1)
                use = Use(Kind.ROTATION, None, None, features, lambda: inputs, axis, blocks)
                sites = self._members.sites(use.kind, blocks, member, None)
                self._visitor.at_sites([*map(counter.next, sites)], use, copy, mask)
            return copy

        self._rotating = member
        try:
            if is_adapter(module):
                return turned(call(), -1)
            shifted = turned(features, module.rotated_axis)
            if self._is_first:
                # Other watchers must see this call, and nothing is shifted in it.
                return call()
            kwargs = {key: shifted if x is features else x for key, x in kwargs.items()}
            return call_plainly(module, *(shifted if x is features else x for x in args), **kwargs)
        finally:
            self._rotating = None

    def _holds_parameter(self, values: Any) -> bool:
        """`leaves` would be too slow here."""
        for value in values:
            if id(value) in self._aliases or id(value) in self._targets:
                return True
            if type(value) in (list, tuple) and self._holds_parameter(value):
                return True
        return False

    def _use(self, func: Any, args: tuple, kwargs: dict, counter: CallCounter, mask: Any) -> Any:
        name = name_of(func)
        if (member := self._targets.get(id(target := written_by(func, args, kwargs)))) is not None:
            self.written.add(member.position)
            return func(*args, **kwargs) if self._is_first else target
        if name in _DESCRIBING:
            return func(*args, **kwargs)
        self._has_used_trained = True
        if args and (name in _CASTS or (name in _TRANSPOSES and args[0].ndim == 2)):
            alias = self._aliases.get(id(args[0]))
            if alias is not None and name in _TRANSPOSES:
                alias = alias._replace(is_transposed=not alias.is_transposed)
            return self._register(self._aliases, func(*args, **kwargs), alias)
        if name in ("data", "detach") and args:
            view = func(self._substituted(args[0], ()))
            return self._register(self._targets, view, self._targets.get(id(args[0])))
        if (vector := self._vector_from(name, args, kwargs)) is not None:
            return self._register(self._aliases, func(*args), vector)

        is_first_trained = bool(args) and id(args[0]) in self._aliases
        use = read_use(func, args, kwargs, is_first_trained) if self._has_sites else None
        sites, covered = ((), ()) if use is None else self._sites_of(use)
        args = self._substituted(args, covered)
        kwargs = {name: self._substituted(value, covered) for name, value in kwargs.items()}
        output = func(*args, **kwargs)
        if use is not None and sites:
            self._visitor.at_sites([*map(counter.next, sites)], use, output, mask)
        return output

    def _register(self, table: dict[int, Any], tensor: Any, entry: Any) -> Any:
        if entry is not None and (key := id(tensor)) not in table:
            table[key] = entry
            self._references.append(weakref.ref(tensor, lambda _: table.pop(key, None)))
        return tensor

    def _vector_from(self, name: str, args: tuple, kwargs: dict[str, Any]) -> _Alias | None:
        """A gain on its way to a layer, as in IA³'s `1 * l.flatten()` and Gemma's `1 + w`."""
        alias = self._aliases.get(id(args[0])) if args and not kwargs else None
        if alias is None or not alias.member.is_flat or args[0].numel() not in args[0].shape:
            return None
        number = args[1] if len(args) == 2 and type(args[1]) in (int, float) else None
        if name == "flatten" and len(args) == 1:
            return alias._replace(is_transposed=False)
        if args[0].ndim != 1 or number is None:
            return None
        if name in ("add", "__add__", "__radd__"):
            return alias._replace(offset=(alias.offset or 0) + number)
        is_copy = name in ("mul", "__mul__", "__rmul__") and number == 1
        return alias._replace(offset=alias.offset or 0) if is_copy else None

    def _sites_of(self, use: Use) -> tuple[tuple[Site, ...], tuple[int, ...]]:
        """The call's sites, and the ids of the arguments that they train."""
        kind, weight, bias = use.kind, None, None
        alias = self._aliases.get(id(use.weight))
        if alias is not None and _suits(alias, kind):
            weight, kind = alias.member, _SWAPPED[kind] if alias.is_transposed else kind
        alias = self._aliases.get(id(use.bias))
        if alias is not None and alias.member.is_flat and alias.member.parameter.ndim == 1:
            bias = alias.member
        pairs = ((use.weight, weight), (use.bias, bias))
        covered = tuple(id(argument) for argument, member in pairs if member is not None)
        return self._members.sites(kind, use.groups, weight, bias), covered

    def _substituted(self, value: Any, covered: tuple[int, ...]) -> Any:
        if type(value) in (list, tuple):
            return type(value)(self._substituted(item, covered) for item in value)
        alias = self._aliases.get(id(value))
        if alias is None or id(value) in covered or alias.member is self._rotating:
            return value
        with NoModes(), NoAutocast():
            dithered = self._visitor.at_direct(alias.member)
        if dithered is not None:
            dithered = (dithered.T if alias.is_transposed else dithered).reshape(value.shape)
            dithered = dithered.to(value.device, value.dtype)
        if alias.offset is None:
            return value if dithered is None else dithered
        # It is the closure's own tensor, which this call or a later one may write to.
        del self._aliases[id(value)]
        return value if dithered is None else value.copy_(dithered + alias.offset)


def _rotation_of(module: nn.Module, members: TrainedParameters) -> TrainedParameter | None:
    if hasattr(type(module), "rotated_axis"):
        return members.by_id.get(id(module._parameters.get("rotation")))
    member = members.by_id.get(id(module.weight)) if is_adapter(module) else None
    return member if member and isinstance(member.geometry, CayleyCoordinates) else None


def _suits(alias: _Alias, kind: Kind) -> bool:
    member = alias.member
    if member.parameter.is_complex() or (alias.is_transposed and kind not in _SWAPPED):
        return False
    # The unused rows of a table must be able to stay while the others move.
    return kind != Kind.TABLE or member.geometry.ndim < 2
