"""``minimize``: its arguments, its ways of ending, and its result."""

import math
import numbers
import os
from collections.abc import Callable, Iterable
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor

from torch_slba.evaluation.precision import Precision
from torch_slba.search.objective import Objective, SearchEnded
from torch_slba.search.reporting import Reporter
from torch_slba.search.result import MinimizeResult
from torch_slba.search.space import Space
from torch_slba.search.strategy import Search

if TYPE_CHECKING:
    from torch.utils.tensorboard import SummaryWriter

# The first evaluations lie so close together that equal losses mean nothing.
_FEW_EVALUATIONS = 50


def minimize(
    fn: Callable[[Any], Any],
    x0: Tensor | Iterable[Tensor],
    max_evaluations: int = 30_000,
    *,
    seed: int | None = None,
    target: float | None = None,
    callback: Callable[[MinimizeResult], Any] | None = None,
    vectorized: bool = False,
    progress: bool | None = None,
    tensorboard: "str | os.PathLike[str] | SummaryWriter | None" = None,
) -> MinimizeResult:
    """Search a manifold for the global minimum of ``fn``, from its values alone.

    It descends from ``x0``, and spends the rest of the budget on further descents, from starts
    that annealing finds. Ctrl-C ends it early with the best point so far. If ``fn`` raises, the
    exception carries the result so far as ``partial_result``.

    Args:
        fn: Takes a point and returns its loss, a tensor or a number. The point is a plain tensor,
            or a sequence of them if ``x0`` is one, and is ``fn``'s to keep or overwrite. It runs
            under ``torch.no_grad()``. Where it is NaN or infinite, the search turns away.
        x0: A geoopt manifold tensor or parameter, a plain tensor for flat space, or a sequence of
            these. It is not modified.
        max_evaluations: The most points to evaluate.
        seed: Seeds a private random stream. By default torch's global generator gives one.
        target: Stop at the first loss this low.
        callback: Gets the result so far after each batch of evaluations. It ends the search by
            returning True or raising ``StopIteration``.
        vectorized: Give ``fn`` many points along a new first axis, for one loss each.
        progress: Whether to show a progress bar. By default, only on a terminal.
        tensorboard: A folder or a ``SummaryWriter``, to log the losses against evaluations.
    """
    _check_arguments(fn, max_evaluations, seed, target, callback)
    target = None if target is None else float(target)
    seed = int(torch.randint(2**62, ())) if seed is None else int(seed)
    accelerator = torch.accelerator.current_accelerator()
    precision = Precision([accelerator] if accelerator else [])
    precision.use_full()
    try:
        measure = _in_users_precision(fn, precision)
        objective = Objective(measure, Space(x0), int(max_evaluations), target, vectorized)
        watch = None if callback is None else _in_users_precision(callback, precision)
        return _run(objective, seed, watch, Reporter(objective, progress, tensorboard))
    finally:
        precision.use_users()


def _in_users_precision(function: Callable, precision: Precision) -> Callable:
    """An enclosing autocast block is meant for the user's code, and would ruin the geometry."""

    def call(argument: Any) -> Any:
        precision.use_users()
        try:
            return function(argument)
        finally:
            precision.use_full()

    return call


def _run(
    objective: Objective, seed: int, callback: Callable | None, reporter: Reporter
) -> MinimizeResult:
    search = Search(objective, np.random.default_rng(seed % 2**64))

    def result(success: bool, message: str) -> MinimizeResult:
        value, point = search.answer
        return MinimizeResult(
            objective.space.export(point),
            value,
            objective.count,
            success,
            message,
            objective.history,
        )

    def after_batch() -> None:
        reporter.update()
        if callback is not None and _wants_to_stop(callback, result(False, "Still searching.")):
            raise SearchEnded

    objective.after_call, objective.after_batch = reporter.tick, after_batch
    try:
        with torch.no_grad():
            search.run()
    except SearchEnded:
        pass
    except KeyboardInterrupt:
        return result(False, "Interrupted; this is the best point so far.")
    except Exception as error:
        if math.isfinite(objective.best[0]):
            vars(error)["partial_result"] = result(False, f"Ended by {type(error).__name__}.")
            error.add_note("minimize left its best point in this exception's `partial_result`.")
        raise
    finally:
        reporter.close()
    return result(*_verdict(objective))


def _wants_to_stop(callback: Callable[[MinimizeResult], Any], result: MinimizeResult) -> bool:
    try:
        return bool(callback(result))
    except StopIteration:
        return True


def _verdict(objective: Objective) -> tuple[bool, str]:
    if objective.reached_target:
        return True, "Reached the target."
    if objective.remaining > 0:
        return False, "Stopped by the callback."
    if math.isinf(objective.best[0]):
        return False, "fn was NaN or infinite at every point tried. Start where it is finite."
    if objective.count > _FEW_EVALUATIONS and objective.highest == objective.best[0]:
        return False, "fn gave one value at every point tried. It must depend on its argument."
    if objective.target > -math.inf:
        return False, "Spent the budget of evaluations without reaching the target."
    return True, "Spent the budget of evaluations."


def _check_arguments(fn: Any, budget: Any, seed: Any, target: Any, callback: Any) -> None:
    if not callable(fn):
        raise TypeError(f"fn must be a function of the point, not {type(fn).__name__}.")
    if callback is not None and not callable(callback):
        raise TypeError(f"callback must be a function of the result, not {callback!r}.")
    if isinstance(budget, bool) or not isinstance(budget, numbers.Real):
        raise TypeError(f"max_evaluations must be a whole number, not {budget!r}.")
    if not (float(budget).is_integer() and float(budget) >= 1):
        raise ValueError(f"max_evaluations must be a whole number of at least 1, not {budget!r}.")
    if seed is not None and not isinstance(seed, numbers.Integral):
        raise TypeError(f"seed must be an integer or None, not {seed!r}.")
    if target is not None and not isinstance(target, numbers.Real | Tensor):
        raise TypeError(f"target must be a number or None, not {target!r}.")
    if target is not None and math.isnan(target):
        raise ValueError("target is NaN, which no loss can reach. Give a number, or None.")
