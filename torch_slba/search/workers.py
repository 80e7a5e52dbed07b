"""Evaluating a batch's points side by side."""

import numbers
import os
import pickle
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager
from functools import partial
from typing import Any, NamedTuple

import torch

Evaluate = Callable[[list[Any]], Iterable[Any]]


class _Stopped(NamedTuple):
    """Carries a StopIteration past a ``map``, which would take it for the end of its input."""

    error: StopIteration


def _call(fn: Callable[[Any], Any], point: Any) -> Any:
    try:
        with torch.no_grad():
            return fn(point)
    except StopIteration as error:
        return _Stopped(error)


def unwrap(output: Any) -> Any:
    """What ``fn`` returned. Dask's ``Client.map`` gives futures."""
    if callable(getattr(output, "result", None)):
        output = output.result()
    if isinstance(output, _Stopped):
        raise output.error
    return output


@contextmanager
def open_workers(fn: Callable[[Any], Any], workers: Any) -> Iterator[Evaluate]:
    """A function from points to outputs, for ``unwrap``. A pool lasts as long as the block."""
    call = partial(_call, fn)
    if callable(workers):
        yield partial(workers, call)
        return
    if isinstance(workers, bool) or not isinstance(workers, numbers.Integral):
        raise TypeError(
            f"workers must be a number of processes or a function like map, not {workers!r}. For "
            "a pool, give pool.map."
        )
    if workers == 1:
        yield partial(map, call)
        return
    if workers != -1 and int(workers) < 1:
        raise ValueError(f"workers must be at least 1, or -1 for all cores, not {workers}.")
    try:
        pickle.dumps(fn)
    except (pickle.PicklingError, AttributeError, TypeError) as error:
        raise TypeError(
            f"Other processes need a fn that can be pickled, but: {error}. Define it at the top "
            "level of a module, or give a thread pool's map as workers."
        ) from error
    # One thread each, since a forked child hangs in its parent's OpenMP pool.
    count = os.cpu_count() if workers == -1 else int(workers)
    pool = ProcessPoolExecutor(count, initializer=torch.set_num_threads, initargs=(1,))
    try:
        yield partial(pool.map, call)
    finally:
        pool.shutdown(cancel_futures=True)
