"""The guided step's further calls of the closure. All ranks make the same number of them."""

from collections.abc import Callable
from contextlib import suppress
from typing import TypeVar

import torch
from torch import Tensor

from torch_slba.arrays import Array
from torch_slba.layerwise.contracts.runner import ReplayFailure, Request, Watcher
from torch_slba.layerwise.contracts.sites import Layer
from torch_slba.layerwise.contracts.stream import Structure, Unguided
from torch_slba.layerwise.layout.passes import Passes
from torch_slba.layerwise.numerics.rows import rows_of

Value = TypeVar("Value")


class Replays:
    """Inside ``agreed()``, ranks may differ in the calls that they need.

    Until the guide has worked once, it ``is_tentative``: a closure that raises rules the guide out.
    """

    def __init__(self, passes: Passes, structure: Structure, is_tentative: bool) -> None:
        assert passes.survey.trace is not None
        self.passes, self.structure, self.trace = passes, structure, passes.survey.trace
        #: Whether a skipped head is served by the readings, and not as a narrow head's values.
        self.is_taped = False
        self._is_tentative = is_tentative

    def run(self, request: Request) -> Array:
        """The change of each of the closure's losses."""
        self.passes.ranks.any(True)
        return self._run(request)

    def watch(self, layer: Layer, request: Request) -> tuple[Tensor, Array]:
        """How the inputs of a layer of the head change, and how the losses do."""
        seen: list[Tensor] = []

        def watcher(centre: Tensor | None) -> Watcher:
            def note(inputs: Tensor, shape: torch.Size) -> None:
                if centre is not None and len(centre) == shape.numel():
                    seen.append(rows_of(inputs) - centre)

            return note

        calls = self.trace.calls(layer)
        losses = self.run(request._replace(watched={c.call: watcher(c.inputs) for c in calls}))
        if len(seen) != len(calls):
            raise Unguided("the model's head runs on other rows from one pass to the next")
        return torch.cat(seen).nan_to_num_(0, 0, 0), losses

    def inputs_size(self, layer: Layer) -> float:
        return float(self.trace.inputs_of(layer).abs().nan_to_num_(0, 0, 0).mean())

    def matrix(self, layer: Layer) -> Tensor:
        return self.passes.runner.matrix(self.trace.runs[0][layer].call)

    def agreed(self, measure: Callable[[], Value]) -> Value:
        """A measurement's result, or on all ranks the first reason that one of them gave up."""
        results, reason = [], None
        try:
            results.append(measure())
        except Unguided as failure:
            reason = failure.args
        # Keep the other ranks company, since a closure may communicate.
        while self.passes.ranks.any(False):
            with suppress(ReplayFailure):
                self._run(Request(runs_head=not (self.is_taped or self.trace.is_narrow)))
        if reasons := [each for each in self.passes.ranks.gather(reason) if each]:
            raise Unguided(*reasons[0])
        return results[0]

    def _run(self, request: Request) -> Array:
        readings = (request.readings or {}) if self.is_taped else None
        request = request._replace(readings=readings, is_tentative=self._is_tentative)
        return (self.passes.runner.run(request).losses - self.passes.survey.losses).flatten()
