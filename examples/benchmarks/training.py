"""Train a model for a budget of passes or of steps, and measure it. Call in a fresh process."""

import math
import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import partial

import torch
from torch import Tensor
from torch.optim.lr_scheduler import LambdaLR

from torch_slba import LayerwiseSLBA

from .isolation import PeakMemory
from .meter import Finished
from .methods.finetune import METHODS, Method
from .problems.base import Closure, Task
from .store import Result, Run

Build = Callable[[int], Task]

# The main thread works or spins while the others work, so its processor time is the wall time of
# an idle machine, and it stands still while the process is suspended.
clock = time.thread_time
#: The held-out loss and accuracy before training, by the task's builder and its seed.
_starts: dict[tuple[Build, int], tuple[float, float]] = {}


def prepare_task(build: Build) -> None:
    """Load and score the first seed's task once, for all the runs that will be forked."""
    if (build, 0) not in _starts:
        _starts[build, 0] = build(0).evaluate()


class Training:
    """Counts what the steps spend. A step that overruns the passes is undone, but is paid for."""

    def __init__(
        self, task: Task, method: Method, run: Run, most_passes: float, charges_replays: bool
    ) -> None:
        self.task, self.most_passes, self.charges_replays = task, most_passes, charges_replays
        self.optimizer, self._step = method(task, run.seed + 1000, run.rate)
        self.steps, self.passes, self.seconds = 0, 0, 0.0

    def step(self) -> None:
        closure = next(self.task.closures)
        if isinstance(self.optimizer, LayerwiseSLBA) and not self.charges_replays:
            return self._step_counting_evaluations(closure)
        started = clock()
        with suppress(Finished):
            self._step(partial(self._counted, closure))
            self.steps += 1
        self.seconds += clock() - started

    def _counted(self, closure: Closure) -> Tensor:
        if self.passes >= self.most_passes:
            raise Finished
        self.passes += 1
        return closure()

    def _step_counting_evaluations(self, closure: Closure) -> None:
        """Most calls of the closure may be cheap replays, so only the optimizer can count."""
        weights = [p.detach() for p in self.task.parameters if self.most_passes < math.inf]
        saved = [weight.clone() for weight in weights]
        started = clock()
        self._step(closure)
        seconds, needed = clock() - started, self.optimizer.evaluations - self.passes
        allowed = min(needed, self.most_passes - self.passes)
        if allowed < needed:
            torch._foreach_copy_(weights, saved)
            seconds *= allowed / needed
        self.steps += allowed == needed
        self.passes += allowed
        self.seconds += seconds


def measure_training(
    build: Build,
    run: Run,
    threads: int = 1,
    checkpoints: Sequence[float] = (),
    unit: str = "passes",
    methods: dict[str, Method] = METHODS,
    decays: bool = True,
    charges_replays: bool = False,
) -> Result:
    """The budget's ``unit`` is "passes" or "steps". A rate that ``decays`` falls linearly to zero.

    The held-out loss is also taken at each share of the budget in ``checkpoints``, off the clock.
    With ``charges_replays`` every call of the closure is a pass, as it is for a simulator.
    """
    torch.set_num_threads(threads)
    task = build(run.seed)
    memory = PeakMemory()
    loss_before, accuracy_before = _starts.get((build, run.seed)) or task.evaluate()
    most_passes = run.budget if unit == "passes" else math.inf
    spent = Training(task, methods[run.method], run, most_passes, charges_replays)
    span = max(run.budget, 1) if decays else math.inf
    schedule = LambdaLR(spent.optimizer, lambda _: 1 - getattr(spent, unit) / span)
    history = [(0, 0.0, loss_before)]
    for share in (*checkpoints, 1):
        while getattr(spent, unit) < share * run.budget:
            spent.step()
            schedule.step()
        loss, accuracy = task.evaluate()
        history.append((spent.passes, spent.seconds, loss if math.isfinite(loss) else math.inf))
    return {
        "loss_before": loss_before,
        "loss": history[-1][2],
        "accuracy_before": accuracy_before,
        "accuracy": accuracy,
        "steps": spent.steps,
        "evaluations": spent.passes,
        "replays": getattr(spent.optimizer, "replays", 0),
        "seconds": spent.seconds,
        "step_seconds": spent.seconds / max(spent.steps, 1),
        "threads": threads,
        "peak_mib": memory.extra_mib(),
        "history": history,
    }
