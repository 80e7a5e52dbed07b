"""Make the runs that the store lacks, and read back the studies that have results."""

import hashlib
import os
import platform
import time
from collections.abc import Iterable
from dataclasses import replace
from functools import cache, partial
from importlib.metadata import version
from pathlib import Path

import torch_slba

from .isolation import run_forked
from .store import Result, Run, Store
from .study import Outcome, Study
from .suite import Rows

PACKAGES = ("torch", "geoopt", "cma", "scipy", "pymanopt", "torchzero", "transformers")


class NotRun(Exception):
    """The store lacks a run."""


@cache
def source_digest() -> str:
    """Changes with the package's code, so that stale results can be pointed out."""
    files = sorted(Path(torch_slba.__file__).parent.rglob("*.py"))
    return hashlib.sha256(b"".join(file.read_bytes() for file in files)).hexdigest()[:12]


@cache
def machine() -> str:
    cpuinfo = Path("/proc/cpuinfo")
    lines = cpuinfo.read_text().splitlines() if cpuinfo.exists() else []
    names = (line.split(":")[1].strip() for line in lines if line.startswith("model name"))
    packages = ", ".join(f"{name} {version(name)}" for name in PACKAGES)
    processor = next(names, platform.machine())
    return f"{processor}, {os.cpu_count()} cores; Python {platform.python_version()}, {packages}"


def make_run(study: Study, store: Store, run: Run) -> None:
    result = study.measure(run)
    # In a forked process this is the cost of the whole run, and of nothing else.
    result["cpu_seconds"] = time.process_time()
    store.save(run, result | {"machine": machine(), "source": source_digest()})
    figures = (name for name in ("evaluations", "gap", "loss", "seconds") if name in result)
    rate = "" if run.rate is None else f" rate {run.rate:.3g}"
    rate += "" if run.radius is None else f" radius {run.radius:.3g}"
    summary = ", ".join(f"{name} {result[name]:.6g}" for name in figures)
    print(f"{' '.join(study.key)}{rate} seed {run.seed}: {summary}", flush=True)


def complete(study: Study, store: Store) -> None:
    def fetch(run: Run) -> Result:
        if store.load(run) is None and run_forked([partial(make_run, study, store, run)]):
            raise SystemExit(f"Failed: {run}")
        return store.load(run)

    study.conduct(fetch)


def stored_outcome(study: Study, store: Store) -> Outcome | None:
    def fetch(run: Run) -> Result:
        if (result := store.load(run)) is None:
            raise NotRun
        return result

    try:
        return study.conduct(fetch)
    except NotRun:
        return None


def stored_outcomes(studies: Iterable[Study], store: Store) -> dict[str, Rows]:
    """By suite. A study whose later seeds are missing is given with those that it has."""
    outcomes: dict[str, Rows] = {}
    for study in studies:
        shorter = (replace(study, seeds=seeds) for seeds in range(study.seeds, 0, -1))
        if outcome := next(filter(None, (stored_outcome(one, store) for one in shorter)), None):
            suite, problem, method = study.key
            outcomes.setdefault(suite, {}).setdefault(problem, {})[method] = outcome
    return outcomes


def run_studies(studies: Iterable[Study], store: Store, jobs: int) -> int:
    """Complete every study, whatever becomes of the others. Return how many failed."""
    pending = [study for study in studies if stored_outcome(study, store) is None]
    # Read once, before any fork, while the files are still those that were imported.
    machine(), source_digest()

    def tasks(alone: bool) -> Iterable[partial]:
        for study in pending:
            if study.alone == alone:
                study.prepare()
                yield partial(complete, study, store)

    return run_forked(tasks(alone=True)) + run_forked(tasks(alone=False), jobs)
