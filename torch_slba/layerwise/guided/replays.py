"""The guided step's further calls of the closure. All ranks make the same number of them."""

from collections.abc import Callable, Mapping
from contextlib import suppress
from functools import partial
from typing import Any, NamedTuple, TypeVar

from torch import Tensor, nn

from torch_slba.arrays import Array
from torch_slba.layerwise.caching.records import Cut
from torch_slba.layerwise.guided.logits import Playback
from torch_slba.layerwise.guided.projections import (
    Listener,
    Place,
    Projection,
    ProjectionWatch,
    unseen,
)
from torch_slba.layerwise.guided.structure import Key, Unguided
from torch_slba.layerwise.guided.trace import Trace
from torch_slba.layerwise.probing.passes import Passes

#: From a layer's inputs, as a matrix, to a shift of its inputs or its outputs.
Shift = Callable[[Tensor], Tensor]
Value = TypeVar("Value")


class Changes(NamedTuple):
    """How a call of the closure differs from the first."""

    outputs: Mapping[Place, Shift] = {}
    inputs: Mapping[Place, Shift] = {}
    #: Each is shown the inputs of its layer.
    watched: Mapping[Place, Callable[[Tensor], None]] = {}
    #: By the numbers of the tape's readings.
    readings: Mapping[int, Tensor] = {}
    #: Whether the head is computed. If not, the loss is given the logits of the first pass.
    runs_head: bool = False


class ReplayFailure(Unguided):
    """The closure raised in a call that skipped a part of the model."""


def constant(shift: Tensor) -> Shift:
    return lambda _: shift


class _Changing(Listener):
    def __init__(
        self, trace: Trace, changes: Changes, heads: Mapping[Place, Any], is_taped: bool
    ) -> None:
        self._changes, self._heads = changes, heads
        self._playback = Playback(trace.tape, dict(changes.readings)) if is_taped else None

    def operate(self, func: Any, args: tuple, kwargs: dict[str, Any]) -> Any:
        if self._playback is None:
            return func(*args, **kwargs)
        return self._playback.operate(func, args, kwargs)

    def project(
        self, projection: Projection, inputs: Tensor, compute: Callable[[Tensor], Tensor]
    ) -> Tensor:
        place, changes, given = projection.place, self._changes, inputs
        if place in changes.watched:
            with unseen(inputs):
                changes.watched[place](inputs)
        if place in changes.inputs:
            inputs = _shifted(inputs, changes.inputs[place], given)
        if place not in self._heads:
            output = compute(inputs)
        elif self._playback is not None:
            call = self._heads[place]
            return self._playback.logits(call.shape, call.dtype, call.like.device)
        else:
            output = self._heads[place].clone()
        return (
            _shifted(output, changes.outputs[place], given) if place in changes.outputs else output
        )


def _shifted(tensor: Tensor, shift: Shift, inputs: Tensor) -> Tensor:
    with unseen(inputs):
        change = shift(inputs)
        # The rows of an expert's call may differ from pass to pass.
        if change.numel() != tensor.numel():
            return tensor
        return (tensor + change.to(tensor.device).view(tensor.shape)).to(tensor.dtype)


class Replays:
    """Inside ``agreed()``, ranks may differ in the calls that they need."""

    def __init__(
        self,
        passes: Passes,
        trace: Trace,
        head: Key,
        names: Mapping[nn.Module, str],
        is_trial: bool,
    ) -> None:
        self._is_trial = is_trial
        self._passes, self._trace, self._names = passes, trace, names
        self._head = head
        #: Whether the logits are served by the tape, and not as the values of a narrow head.
        self.is_taped = False
        self.per_example, self.rank_count = passes.batch.tokens, passes.ranks.count
        self.centre = _flat(passes.losses)

    def run(self, cut: Cut, changes: Changes, is_replay: bool) -> Array:
        """The change of each of the closure's losses."""
        self._passes.ranks.any(True)
        return self._run(cut, changes, is_replay)

    def agreed(self, measure: Callable[[], Value]) -> Value:
        """A measurement's result, or on all ranks the first reason that one of them gave up."""
        results, reason = [], None
        try:
            results.append(measure())
        except Unguided as failure:
            reason = str(failure), failure.is_worth_a_warning
        self._idle()
        if reasons := [each for each in self._passes.ranks.gather(reason) if each]:
            raise Unguided(*reasons[0])
        return results[0]

    def _idle(self) -> None:
        """Keep the other ranks company, since a closure may communicate."""
        while self._passes.ranks.any(False):
            with suppress(ReplayFailure):
                self._run(Cut.HEAD, Changes(runs_head=not self._can_skip_head()), True)

    def _can_skip_head(self) -> bool:
        return self.is_taped or all(each.logits is not None for each in self._trace.forwards)

    def _run(self, cut: Cut, changes: Changes, is_replay: bool) -> Array:
        trace, passes, heads = self._trace, self._passes, {}
        is_taped = self.is_taped and not changes.runs_head
        if not changes.runs_head:
            for forward in trace.forwards:
                call = forward.calls[self._head]
                heads[call.projection.place] = call if is_taped else forward.logits
            heads |= trace.foreign_heads if is_taped else {}
        observer = partial(
            ProjectionWatch.of, _Changing(trace, changes, heads, is_taped), self._names
        )

        def measure() -> Array | ReplayFailure:
            try:
                losses = passes.caller.run_from(cut, observer, is_replay)
            except Exception as error:
                # Once the guide has worked, the fault is the closure's own.
                if not self._is_trial:
                    raise
                return ReplayFailure(f"the closure raised {error!r} in a replay")
            passes.batch.by_example(losses)
            return _flat(losses) - self.centre

        result = passes.ranks.attempt(measure)
        if isinstance(result, ReplayFailure):
            raise result
        return result


def _flat(losses: Tensor) -> Array:
    return losses.detach().cpu().double().flatten().numpy()
