"""What is run: the tasks, the peers' budget on each, and our shares of it."""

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
PEERS = ("mezo", "fzoo", "grzo", "aim_zo", "zo_muon")
SEEDS = 3
#: A step of backpropagation costs two or three forward passes, so it gets this share of the budget.
BACKPROP_SHARE = 1 / 4


class Entry(NamedTuple):
    build: Callable[[int], Task]
    #: Each peer's forward passes.
    budget: int
    #: The peers, and where the search for each one's rate starts. A poor value costs only time.
    first_rates: dict[str, float]
    #: LayerwiseSLBA runs with the budget divided by each of these.
    divisors: tuple[float, ...]
    #: The seeds of its longest run.
    long_seeds: int = 1
    #: The shares of a peer's run at which its curve has a point.
    checkpoints: tuple[float, ...] = ()
    #: A second thread only slows the small networks.
    small: bool = False


def against_mezo(data: Path) -> dict[str, Entry]:
    small = partial(Entry, divisors=(30, 8, 2), small=True)
    tasks = {
        "digits": small(images.digits, 12_000, {"mezo": 5e-4}),
        "plain_weights": small(images.plain_weights, 8_000, {"mezo": 2e-4}),
        "from_scratch": small(images.from_scratch, 8_000, {"mezo": 2e-3}),
    }
    for name, rates in {"trec": (4e-4, 5e-3, 1e-4), "sst2": (1.5e-3, 2e-2, 4e-4)}.items():
        task = partial(text.classification, folder=data / name)
        plain = partial(task, layers=text.QUERY_AND_VALUE)
        rotated, linear = partial(plain, rotations=True), partial(task, layers=text.ALL_LINEAR)
        tasks[f"{name}_query_value"] = Entry(plain, 1_000, {"mezo": rates[0]}, (30, 8, 2))
        tasks[f"{name}_rotations"] = Entry(rotated, 512, {"mezo": rates[1]}, (16, 4, 1))
        tasks[f"{name}_all_linear"] = Entry(linear, 512, {"mezo": rates[2]}, (16, 4, 1))
    next_token = partial(text.next_token, folder=data / "sst2")
    tasks["next_token"] = Entry(next_token, 256, {"mezo": 4e-4}, (16, 2, 1 / 2))
    return tasks


def against_all(data: Path) -> dict[str, Entry]:
    def first_rates(*rates: float) -> dict[str, float]:
        return dict(zip((*PEERS, "backprop"), rates, strict=True))

    def sentences(name: str, held_out: str, rates: dict[str, float]) -> Entry:
        task = partial(
            text.classification,
            folder=data / name,
            layers=text.QUERY_AND_VALUE,
            most_tokens=512,
            held_out_files=(held_out,),
        )
        return Entry(task, 256, rates, (8, 4, 2, 1), long_seeds=SEEDS, checkpoints=(1 / 2,))

    trec = first_rates(4e-4, 1.5e-2, 5e-4, 0.6, 0.15, 1e-3)
    sst2 = first_rates(1.5e-3, 1.5e-2, 5e-4, 2.0, 0.15, 1e-3)
    prompt = first_rates(1e-5, 1e-3, 5e-5, 1e-2, 3e-2, 5e-5)
    prompted = partial(text.prompt, folder=data / "sst2")
    return {
        "trec_sentences": sentences("trec", "test.tsv", trec),
        "sst2_sentences": sentences("sst2", "dev.tsv", sst2),
        "sst2_prompt": Entry(prompted, 136, prompt, (4, 2, 1), long_seeds=SEEDS),
    }


def entries(data: Path | None) -> dict[str, Entry]:
    """The text tasks need the folder of ``data``."""
    tasks = against_mezo(data or Path()) | against_all(data or Path())
    return {name: entry for name, entry in tasks.items() if data or entry.small}


def variant(divisor: float) -> str:
    return f" 1/{divisor:g}" if divisor > 1 else f" {1 / divisor:g}×"


def studies_of(name: str, entry: Entry, scale: float, threads: int) -> Iterator[Study]:
    """``scale`` multiplies every budget."""
    run = partial(Run, SUITE, name)
    plain = partial(measure, entry.build, threads=1 if entry.small else threads)
    study = partial(Study, seeds=SEEDS, measure=plain, prepare=partial(entry.build, 0))
    budget = round(scale * entry.budget)
    yield study(run("untrained", 0), seeds=1)
    for method, rate in entry.first_rates.items():
        passes = round(budget * BACKPROP_SHARE) if method == "backprop" else budget
        curve = partial(plain, checkpoints=entry.checkpoints)
        yield study(
            run(method, passes, rate=rate), measure=curve, search=True, refine=False, ratio=3
        )
    for divisor in entry.divisors:
        seeds = entry.long_seeds if divisor == entry.divisors[-1] else SEEDS
        yield study(run("layerwise", int(budget / divisor)), seeds=seeds, variant=variant(divisor))


def all_studies(data: Path | None, scale: float = 1.0, threads: int = 1) -> Iterator[Study]:
    for name, entry in entries(data).items():
        yield from studies_of(name, entry, scale, threads)
