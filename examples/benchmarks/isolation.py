"""Run work in forked processes, which start at once and each have their own peak memory."""

import ctypes
import multiprocessing
import sys
from collections.abc import Callable, Iterable
from contextlib import suppress
from multiprocessing.connection import wait
from pathlib import Path

STATUS = Path("/proc/self/status")


def release_free_memory() -> None:
    """Otherwise a child could reuse its parent's freed pages and seem to need none."""
    if sys.platform == "linux":
        getattr(ctypes.CDLL(None), "malloc_trim", lambda padding: None)(0)


def run_forked(tasks: Iterable[Callable[[], object]], jobs: int = 1) -> int:
    """Run each task in a process of its own, ``jobs`` at a time. Return how many failed."""
    context = multiprocessing.get_context("fork")
    processes = []
    for task in tasks:
        while len(running := [one.sentinel for one in processes if one.is_alive()]) >= jobs:
            wait(running)
        release_free_memory()
        processes.append(context.Process(target=task))
        processes[-1].start()
    for process in processes:
        process.join()
    return sum(process.exitcode != 0 for process in processes)


def resident_mib() -> dict[str, float]:
    if not STATUS.exists():
        return {}
    rows = (line.split() for line in STATUS.read_text().splitlines() if line.endswith(" kB"))
    return {name.rstrip(":"): int(kib) / 1024 for name, kib, _ in rows}


class PeakMemory:
    """How far resident memory rises above its level now, without library code. Linux only."""

    def __init__(self) -> None:
        release_free_memory()
        # This resets the peak, which a parent's garbage or the loading of a model may have set.
        with suppress(OSError):
            STATUS.with_name("clear_refs").write_text("5")
        self.before = resident_mib()

    def extra_mib(self) -> float | None:
        now = resident_mib()
        if "RssAnon" not in now:
            return None
        code = now["VmRSS"] - now["RssAnon"]
        return max(now["VmHWM"] - code - self.before["RssAnon"], 0.0)
