"""The evaluations of one micro-batch within a step."""

import warnings
from collections.abc import Callable, Mapping
from contextlib import nullcontext
from typing import Any

from torch_slba import LayerwiseSLBA
from torch_slba.integrations._packing import is_packed
from torch_slba.integrations._stop_gradients import StopGradients
from torch_slba.integrations._tracing import LossTracer


class MicroBatch:
    """Its first evaluation must be at the unperturbed parameters. The later ones build on it."""

    def __init__(self, optimizer: Any, batch: Any) -> None:
        self.batch = batch
        self.stop_gradients = StopGradients(p for g in optimizer.param_groups for p in g["params"])
        self.is_first = True
        #: The stop-gradients that the first evaluation's loss had.
        self.stops: frozenset[str] = frozenset()
        self.by_example = isinstance(optimizer, LayerwiseSLBA)
        self._first_tracer: LossTracer | None = None
        if self.by_example and is_packed(batch):
            warnings.warn(
                "The batch packs several texts into one row. LayerwiseSLBA takes a row for one "
                "example, so training is slow. Give each text a padded row of its own.",
                RuntimeWarning,
                stacklevel=2,
            )

    def measure(self, compute: Callable[[], Any]) -> tuple[Any, Any]:
        """What `compute` returns, and its loss in the form that `StepLoss` takes."""
        tracer = LossTracer(self.batch, self._first_tracer) if self.by_example else None
        stop_gradients = self.stop_gradients if self.is_first else self.stop_gradients.held()
        with tracer or nullcontext(), stop_gradients:
            output = compute()
        loss = output.get("loss") if isinstance(output, Mapping) else output
        if self.is_first:
            self.is_first, self._first_tracer = False, tracer
            self.stops = self.stop_gradients.stops_in(loss)
        return output, loss if tracer is None or loss is None else tracer.read(loss)
