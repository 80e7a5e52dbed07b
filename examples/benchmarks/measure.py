"""Make one run and measure it. Call these in a fresh process."""

import math
import time
from collections.abc import Callable
from contextlib import suppress
from functools import partial

from torch.optim.lr_scheduler import LambdaLR

from .isolation import PeakMemory
from .meter import Finished, Meter
from .methods import exact, finetune
from .problems.base import ExactProblem, FinetuneProblem
from .store import Result, Run

#: Every method is stopped at this gap, which is near the precision of the published optima.
SOLVED_GAP = 1e-6
WARM_UP_EVALUATIONS = 100
EVALUATIONS_BETWEEN_CHECKS = 1000


def measure_exact(
    build: Callable[[int], ExactProblem], run: Run, noise: float = 0.0, seconds: float = math.inf
) -> Result:
    """Without noise, judge the best point evaluated. With it, judge the point returned."""
    problem = build(run.seed)
    method = exact.METHODS[run.method]
    # Optimizers must not draw the numbers that built the problem.
    seed = run.seed + 1000
    memory = PeakMemory()
    with suppress(Finished):
        # A new process pays for the first use of each library routine. That is not timed.
        method(problem, Meter(WARM_UP_EVALUATIONS, seconds=0.1), seed, run.rate)

    target = -math.inf if noise else problem.optimum + SOLVED_GAP * problem.unit
    meter = Meter(run.budget, target, seconds, noise, seed + 1000)
    started = time.perf_counter()
    with suppress(Finished):
        returned = method(problem, meter, seed, run.rate)
    elapsed = time.perf_counter() - started
    history = [*meter.history, (meter.evaluations, meter.best)]
    return {
        "evaluations": meter.evaluations,
        "reached": meter.reached,
        "gap": problem.gap(problem.loss(returned.detach()) if noise else meter.best),
        "seconds": elapsed,
        "peak_mib": memory.extra_mib(),
        "dimension": problem.dimension,
        "tolerance": problem.tolerance,
        "history": [(count, problem.gap(loss)) for count, loss in history],
    }


def measure_finetuning(build: Callable[[int], FinetuneProblem], run: Run) -> Result:
    """Decay the rate linearly to zero over the budget. Held-out checks are not timed."""
    problem = build(run.seed)
    memory = PeakMemory()
    optimizer, step = finetune.METHODS[run.method](problem.parameters, run.seed + 1000, run.rate)
    meter = Meter(run.budget)
    schedule = LambdaLR(optimizer, lambda _: meter.remaining)
    history = [(0, *problem.evaluate())]
    elapsed = 0.0
    while meter.remaining > 0:
        started = time.perf_counter()
        next_check = min(len(history) * EVALUATIONS_BETWEEN_CHECKS, run.budget)
        # A step that the budget cuts short is undone by the optimizer, and its calls still count.
        with suppress(Finished):
            while meter.evaluations < next_check:
                step(partial(meter.measure, next(problem.closures)))
                schedule.step()
        elapsed += time.perf_counter() - started
        history.append((meter.evaluations, *problem.evaluate()))
    _, loss, accuracy = history[-1]
    return {
        "evaluations": meter.evaluations,
        "loss": loss if math.isfinite(loss) else math.inf,
        "accuracy": accuracy,
        "loss_before": history[0][1],
        "accuracy_before": history[0][2],
        "seconds": elapsed,
        "peak_mib": memory.extra_mib(),
        "history": [(count, loss) for count, loss, _ in history],
    }
