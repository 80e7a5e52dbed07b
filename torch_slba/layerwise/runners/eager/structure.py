"""Finding the residual stream, the layers that write to it, and the head that reads it.

One pass notes, for each tensor, which tensors and linear layers it came from. There is a stream if
one term of a sum was computed from the other. All else is only proposed here, and then measured.
"""

from collections.abc import Callable, Container
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from torch_slba.evaluation.tensor_notes import TensorNotes
from torch_slba.layerwise.contracts.sites import Call, Layer
from torch_slba.layerwise.contracts.stream import Structure, Unguided
from torch_slba.layerwise.runners.eager.calls import Modules
from torch_slba.layerwise.runners.eager.layers import NARROW_WIDTH, is_plain
from torch_slba.layerwise.runners.eager.linear import Linear
from torch_slba.layerwise.runners.eager.operations import NoModes, leaves
from torch_slba.layerwise.runners.eager.tracer import Compute, Listener, Operate, Tracer

_SUMS = frozenset({torch.add, Tensor.add, Tensor.add_, Tensor.__add__, Tensor.__iadd__})
# A head with more layers is a network of its own, and the stream's error is a poor guide below it.
_LONGEST_TAIL = 3
# So many heads are proposed at most, each with so many tops.
_PROPOSALS = 2
_QUANTIZED = (torch.int8, torch.uint8, torch.int16, torch.uint16)


class _Origin(NamedTuple):
    #: One bit for each tensor and linear layer that it was computed from.
    sources: int = 0
    #: The bits of the linear layers that it came from with no other linear layer between.
    direct: int = 0
    #: The indices of those that no residual sum lies behind either.
    nearest: tuple[int, ...] = ()
    is_stream: bool = False


class _Seen(NamedTuple):
    layer: Layer
    bit: int
    inputs: _Origin
    output_shape: torch.Size
    is_trained: bool
    feeder: int | None
    #: Tells the matrices of one module apart, as those of experts.
    address: int


class Discovery(Listener):
    """``trained`` holds the ids of the parameters that a step moves."""

    def __init__(self, trained: Container[int]) -> None:
        self._trained = trained
        self._origins: TensorNotes[_Origin] = TensorNotes()
        #: The index of the layer whose output a tensor is.
        self._makers: TensorNotes[int] = TensorNotes()
        self._bits = self._trained_bits = self._recurrent_bits = 0
        self._seen: list[_Seen] = []
        #: For each residual sum, its writers.
        self._sums: list[list[int]] = []
        #: Of the last result that depends on a trained parameter, which is usually the loss.
        self._last = _Origin()

    def at_linear(
        self, call: Call[str], linear: Linear, mask: Tensor | None, inputs: Tensor, compute: Compute
    ) -> Tensor:
        output, own = compute(inputs), (linear.weight, linear.bias, linear.rotation)
        is_trained = any(id(parameter) in self._trained for parameter in own)
        origin, bit, index = self._origin(inputs), self._new_bit(is_trained), len(self._seen)
        layer, feeder = call._replace(forward=0), self._makers.get(inputs)
        with NoModes():
            weight = linear.weight if linear.module is None else None
            address = weight.data_ptr() if weight is not None and is_plain(weight) else 0
        self._seen.append(_Seen(layer, bit, origin, output.shape, is_trained, feeder, address))
        origin = _Origin(origin.sources | bit, bit, (index,))
        if linear.is_known_writer:
            self._sums.append([index])
            origin = origin._replace(nearest=(), is_stream=True)
        self._last = origin if origin.sources & self._trained_bits else self._last
        self._origins.set(output, origin)
        self._makers.set(output, index)
        return output

    def at_operation(self, func: Any, args: tuple, kwargs: dict[str, Any], operate: Operate) -> Any:
        result = operate(func, args, kwargs)
        with NoModes():
            if results := [each for each in leaves(result) if isinstance(each, Tensor)]:
                given = [each for each in leaves(args, kwargs) if _is_real(each)]
                origins = [self._origin(each) for each in given]
                is_sum = func in _SUMS and len(given) == 2 and given[0].shape == given[1].shape
                origin = self._residual(origins[0], origins[1], given[0].shape) if is_sum else None
                origin = origin or _joined(origins)
                self._last = origin if origin.sources & self._trained_bits else self._last
                for each in results:
                    if not any(each is other for other in given) or len(given) > 1:
                        self._origins.set(each, origin)
                        self._makers.set(each, None)
        return result

    def writers(self) -> set[str]:
        """The names of all the layers that feed a residual sum, trained or not."""
        return {self._seen[index].layer.of for each in self._sums for index in each}

    def structures(self, head: str | None) -> tuple[Structure, ...] | Unguided:
        """The likeliest comes first."""
        found: list[Structure] = []
        failures = []
        try:
            heads = self._heads(head)
        except Unguided as failure:
            return Unguided(*failure.args)
        for each in heads:
            try:
                found += self._below(each)
            except Unguided as failure:
                failures.append(failure.args)
        return tuple(dict.fromkeys(found)) or Unguided(*failures[0])

    def _below(self, head: int) -> list[Structure]:
        """The head's layers reach down to the first that a writer's outputs reach directly."""
        tail, is_wide = [self._seen[head]], self._seen[head].output_shape[-1] > NARROW_WIDTH
        firsts = [self._seen[each[0]] for each in self._sums]
        while not (summed := [each for each in firsts if each.bit & tail[0].inputs.direct]):
            if not tail[0].inputs.nearest or len(tail) + 1 == _LONGEST_TAIL:
                reason = "no residual stream leads to the model's last linear layer"
                raise Unguided(reason, is_wide and bool(firsts))
            tail.insert(0, self._seen[min(tail[0].inputs.nearest)])
        read = tail[0].inputs
        if read.sources & self._recurrent_bits:
            raise Unguided("the model's sums form a recurrence, and no residual stream", False)
        # The stream may pass through a product, as between the stages of another runtime.
        in_sums = sum({self._seen[index].bit for each in self._sums for index in each})
        near = read.direct | (read.sources & in_sums)
        trained = [seen for seen in self._seen if seen.is_trained and seen.bit & near]
        found = []
        for top in summed[::-1][:_PROPOSALS]:
            alike = (seen for seen in trained if _rows(seen) == _rows(top))
            if writers := {seen.layer: self._feeder(seen) for seen in alike}:
                layers = tuple(seen.layer for seen in (top, *tail))
                found.append(Structure(tuple(writers), tuple(writers.values()), layers))
        if not found:
            names = sorted({each.layer.of.rpartition(".")[2] for each in summed[-2:]})
            raise Unguided(
                f"no trained layer writes to the residual stream. Train {' and '.join(names)} too, "
                "in the last layers at least",
                is_wide,
            )
        return found

    def _heads(self, name: str | None) -> list[int]:
        writers = {index for each in self._sums for index in each}
        fed = [i for i, seen in enumerate(self._seen) if seen.inputs.sources & self._trained_bits]
        if name is not None:
            inside = [
                i for i in fed if f"{self._seen[i].layer.of}.".startswith((f"{name}.", f"{name}@"))
            ]
            if not inside:
                raise Unguided(
                    f"the closure runs no linear layer of head={name!r} after a trained one"
                )
            return inside[-1:]
        last = [i for i in fed if i in self._last.nearest and i not in writers]
        if not last:
            shapes = (self._seen[i].output_shape for i in writers if self._seen[i].is_trained)
            raise Unguided(
                "no linear layer reads a residual stream on the way to the loss",
                any(len(shape) > 2 and shape[-1] > NARROW_WIDTH for shape in shapes),
            )
        # A router's balance may join the loss, but its layers lie below the head.
        below = _joined([self._seen[i].inputs for i in last]).sources
        return [i for i in last if not self._seen[i].bit & below][:_PROPOSALS]

    def _feeder(self, seen: _Seen) -> Layer | None:
        feeder = None if seen.feeder is None else self._seen[seen.feeder]
        return feeder.layer if feeder is not None and feeder.is_trained else None

    def _residual(self, first: _Origin, second: _Origin, shape: torch.Size) -> _Origin | None:
        for skip, branch in ((first, second), (second, first)):
            is_ancestor = skip.sources != branch.sources and not skip.sources & ~branch.sources
            writers = [
                index
                for index in sorted(branch.nearest)
                if shape
                and _rows(self._seen[index]) == (shape[:-1].numel(), shape[-1])
                and index not in skip.nearest
            ]
            if writers and (is_ancestor or skip.is_stream):
                self._recurrent_bits |= self._feedback(writers[0], branch.sources & ~skip.sources)
                self._sums.append(writers)
                return _joined([first, second])._replace(nearest=(), is_stream=True)
        return None

    def _feedback(self, writer: int, added: int) -> int:
        """The writer's bit, if it alone carries an earlier call of its own layer into a sum."""
        own = self._seen[writer]
        earlier = (
            seen
            for seen in self._seen[:writer]
            if seen.layer.of == own.layer.of and seen.address == own.address
        )
        return own.bit if own.layer.ordinal and any(seen.bit & added for seen in earlier) else 0

    def _origin(self, tensor: Tensor) -> _Origin:
        origin = self._origins.get(tensor) or _Origin(self._new_bit(id(tensor) in self._trained))
        self._origins.set(tensor, origin)
        return origin

    def _new_bit(self, is_trained: bool) -> int:
        self._bits += 1
        self._trained_bits |= is_trained << self._bits
        return 1 << self._bits


@torch.no_grad()
def find_writers(model: nn.Module, run: Callable[[], Any]) -> set[str]:
    """The candidates for writers in one pass, for a program that chooses what to train."""
    discovery = Discovery(())
    Tracer(Modules(model, ()), discovery).run(run)
    return discovery.writers()


def _joined(origins: list[_Origin]) -> _Origin:
    sources = direct = 0
    for origin in origins:
        sources, direct = sources | origin.sources, direct | origin.direct
    nearest = {index: None for each in origins for index in each.nearest}
    return _Origin(sources, direct, tuple(nearest))


def _rows(seen: _Seen) -> tuple[int, int]:
    return seen.output_shape[:-1].numel(), seen.output_shape[-1]


def _is_real(value: Any) -> bool:
    return isinstance(value, Tensor) and (value.is_floating_point() or value.dtype in _QUANTIZED)
