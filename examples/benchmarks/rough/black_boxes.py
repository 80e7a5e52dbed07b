"""What is run on simulators, metrics and shots. Every call of the closure is charged."""

from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

from ..methods.finetune import METHODS
from ..store import Result, Run
from ..study import Study
from ..suite import Options
from ..training import Build, measure_training, prepare_task
from . import metrics, quantum, simulators
from .grid import GridStudy
from .rivals import rival

SEEDS = 3


class Entry(NamedTuple):
    build: Build
    calls: int
    ours: tuple[str, ...]
    #: The radius and the rate at which each rival's search starts. A poor pair costs only time.
    rivals: dict[str, tuple[float, float]]


BOTH, ADAPTIVE = ("adaptive", "layerwise"), ("adaptive",)
ENTRIES = {
    "cartpole": Entry(simulators.cartpole, 300, BOTH, {"random_search": (0.3, 0.3)}),
    "pendulum": Entry(simulators.pendulum, 1_000, BOTH, {"random_search": (0.1, 0.3)}),
    "macro_f1": Entry(
        metrics.macro_f1, 4_000, ADAPTIVE, {"random_search": (0.3, 0.09), "spsa": (0.9, 2.7)}
    ),
    "error_rate": Entry(
        metrics.error_rate, 4_000, ADAPTIVE, {"random_search": (0.1, 0.03), "spsa": (0.3, 0.3)}
    ),
    "gate": Entry(quantum.gate, 2_000, ADAPTIVE, {"spsa": (0.3, 0.1)}),
    "circuit": Entry(quantum.circuit, 2_000, ADAPTIVE, {"spsa": (0.3, 0.03)}),
}


def measure(build: Build, run: Run) -> Result:
    method = METHODS[run.method] if run.radius is None else partial(rival, run.method, run.radius)
    return measure_training(build, run, methods={run.method: method}, charges_replays=True)


def studies(options: Options) -> Iterator[Study]:
    for name, entry in ENTRIES.items():
        run = partial(Run, "rough", name, budget=round(options.scale * entry.calls))
        shared = {
            "seeds": SEEDS,
            "measure": partial(measure, entry.build),
            "prepare": partial(prepare_task, entry.build),
        }
        for method in entry.ours:
            yield Study(run(method), **shared)
        for method, (radius, rate) in entry.rivals.items():
            yield GridStudy(run(method, rate=rate, radius=radius), **shared)
