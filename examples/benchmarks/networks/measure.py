"""Make one run and measure it. Call this in a fresh process."""

import math
import time
from collections.abc import Callable
from contextlib import suppress
from functools import partial

from torch import Tensor
from torch.optim.lr_scheduler import LambdaLR

from ..meter import Finished
from ..problems.base import Closure
from ..store import Result, Run
from .methods import METHODS
from .task import Task


def measure(build: Callable[[int], Task], run: Run) -> Result:
    """Decay the rate linearly to zero over the budget, and count every call of the closure."""
    task = build(run.seed)
    optimizer, step = METHODS[run.method](task, run.seed + 1000, run.rate)
    passes = 0

    def counted(closure: Closure) -> Tensor:
        nonlocal passes
        if passes >= run.budget:
            raise Finished
        passes += 1
        return closure()

    schedule = LambdaLR(optimizer, lambda _: 1 - passes / run.budget)
    started = time.process_time()
    # A step that the budget cuts short is undone by the optimizer, and its calls still count.
    with suppress(Finished):
        while passes < run.budget:
            step(partial(counted, next(task.closures)))
            schedule.step()
    seconds = time.process_time() - started
    loss, accuracy = task.evaluate()
    return {
        "evaluations": passes,
        "loss": loss if math.isfinite(loss) else math.inf,
        "accuracy": accuracy,
        "seconds": seconds,
    }
