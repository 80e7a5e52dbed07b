"""Make one run and measure it. Call this in a fresh process."""

import math
import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import partial

import torch
from torch import Tensor
from torch.optim.lr_scheduler import LambdaLR

from ..meter import Finished
from ..problems.base import Closure
from ..store import Result, Run
from .methods import METHODS
from .task import Task

# The main thread works or spins while the others work, so its processor time is the wall time of
# an idle machine, and it stands still while the process is suspended.
clock = time.thread_time


def measure(
    build: Callable[[int], Task], run: Run, threads: int = 1, checkpoints: Sequence[float] = ()
) -> Result:
    """Decay the rate linearly to zero over the budget, and count every call of the closure.

    The held-out loss is also taken at each share of the budget in ``checkpoints``, off the clock.
    """
    torch.set_num_threads(threads)
    task = build(run.seed)
    optimizer, step = METHODS[run.method](task, run.seed + 1000, run.rate)
    passes, seconds, closure_seconds = 0, 0.0, 0.0

    def counted(closure: Closure) -> Tensor:
        nonlocal passes, closure_seconds
        if passes >= run.budget:
            raise Finished
        passes += 1
        started = clock()
        losses = closure()
        closure_seconds += clock() - started
        return losses

    schedule = LambdaLR(optimizer, lambda _: 1 - passes / max(run.budget, 1))
    history = []
    for share in (*checkpoints, 1):
        started = clock()
        # A step that the budget cuts short is undone by the optimizer, and its calls still count.
        with suppress(Finished):
            while passes < share * run.budget:
                step(partial(counted, next(task.closures)))
                schedule.step()
        seconds += clock() - started
        loss, accuracy = task.evaluate()
        history.append((passes, seconds, loss if math.isfinite(loss) else math.inf))
    return {
        "evaluations": passes,
        "loss": history[-1][2],
        "accuracy": accuracy,
        "seconds": seconds,
        "closure_seconds": closure_seconds,
        "history": history,
    }
