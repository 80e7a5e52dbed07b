"""What is run: the tasks, MeZO's budget on each, and our shares of it."""

from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import NamedTuple

from ..store import Run
from ..study import Study
from . import images, text
from .measure import measure
from .task import Task

SUITE = "networks"
SEEDS = 3


class Entry(NamedTuple):
    build: Callable[[int], Task]
    #: MeZO's forward passes.
    budget: int
    #: Where the search for MeZO's rate starts. A poor value costs only time.
    first_rate: float
    #: LayerwiseSLBA runs with the budget divided by each of these.
    divisors: tuple[float, ...]


def entries(data: Path | None) -> dict[str, Entry]:
    """The text tasks need the folder of ``data``."""
    tasks = {
        "digits": Entry(images.digits, 12_000, 5e-4, (30, 8, 2)),
        "plain_weights": Entry(images.plain_weights, 8_000, 2e-4, (30, 8, 2)),
        "from_scratch": Entry(images.from_scratch, 8_000, 2e-3, (30, 8, 2)),
    }
    if data is None:
        return tasks
    for name, rates in {"trec": (4e-4, 5e-3, 1e-4), "sst2": (1.5e-3, 2e-2, 4e-4)}.items():
        task = partial(text.classification, folder=data / name)
        plain = partial(task, layers=text.QUERY_AND_VALUE)
        rotated, linear = partial(plain, rotations=True), partial(task, layers=text.ALL_LINEAR)
        tasks[f"{name}_query_value"] = Entry(plain, 1_000, rates[0], (30, 8, 2))
        tasks[f"{name}_rotations"] = Entry(rotated, 1_000, rates[1], (16, 4, 1))
        tasks[f"{name}_all_linear"] = Entry(linear, 1_000, rates[2], (16, 4, 1))
    next_token = partial(text.next_token, folder=data / "sst2")
    tasks["next_token"] = Entry(next_token, 400, 4e-4, (16, 2, 1 / 2))
    return tasks


def all_studies(data: Path | None, scale: float = 1.0) -> Iterator[Study]:
    """``scale`` multiplies every budget."""
    for name, entry in entries(data).items():
        run = partial(Run, SUITE, name)
        study = partial(
            Study,
            seeds=SEEDS,
            measure=partial(measure, entry.build),
            prepare=partial(entry.build, 0),
        )
        budget = round(scale * entry.budget)
        yield study(run("mezo", budget, rate=entry.first_rate), search=True, refine=False, ratio=3)
        for divisor in entry.divisors:
            yield study(run("layerwise", int(budget / divisor)), variant=f" 1/{divisor:g}")
