"""Fine-tune networks with LayerwiseSLBA and with its peers, and write tables and a figure.

Each run is saved as it ends, so the same command resumes an interrupted benchmark.
"""

import argparse
import math
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import torch

from ..cli import positive
from ..runner import run_studies, source_digest, stored_outcomes
from ..store import Store
from ..study import Study
from .report import write_report
from .studies import PEERS, SEEDS, all_studies, entries
from .text import HELD_OUT_FILES

DATA_FILES = [
    f"{name}/{file}" for name, files in HELD_OUT_FILES.items() for file in ("train.tsv", *files)
]


def parse(arguments: Sequence[str] | None) -> argparse.Namespace:
    parser = argparse.ArgumentParser("python -m examples.benchmarks.networks", None, __doc__)
    add = parser.add_argument
    add("--data", type=Path, metavar="FOLDER", help=f"for the text tasks: {', '.join(DATA_FILES)}")
    tasks, methods = list(entries(Path())), ["layerwise", *PEERS, "backprop"]
    add("--tasks", nargs="+", choices=tasks, metavar="NAME", help=f"of: {', '.join(tasks)}")
    add("--methods", nargs="+", choices=methods, default=methods, help="run only these")
    add("--seeds", type=positive, default=SEEDS, help="use at most this many seeds")
    add("--scale", type=float, default=1.0, help="multiplies every budget")
    add("--threads", type=positive, default=2, help="for each run of a text task")
    add("--output", type=Path, default=Path("runs/networks"), metavar="FOLDER")
    saved = parser.add_mutually_exclusive_group()
    saved.add_argument("--fresh", action="store_true", help="repeat the runs that are selected")
    saved.add_argument("--report-only", action="store_true", help="make no runs")
    options = parser.parse_args(arguments)
    if not 0 < options.scale < math.inf:
        parser.error("--scale must be a positive number")
    if options.data and (lost := [f for f in DATA_FILES if not (options.data / f).is_file()]):
        parser.error(f"{options.data} lacks {', '.join(lost)}")
    if textual := [name for name in options.tasks or () if name not in entries(options.data)]:
        parser.error(f"{textual[0]} needs --data, a folder with {', '.join(DATA_FILES)}")
    return options


def make_runs(studies: list[Study], store: Store, options: argparse.Namespace) -> int:
    """Complete the selected studies, and return how many failed."""
    if not options.data and not options.tasks:
        print("Skipping the text tasks, which need --data.")
    selected = [
        study
        for study in studies
        if study.first.problem in (options.tasks or entries(options.data))
        and study.first.method in ("untrained", *options.methods)
    ]
    if options.fresh:
        for study in selected:
            store.forget(study.first)
    # Forks inherit the imports that an optimizer's first step makes, which would be timed.
    torch.optim.SGD([torch.zeros(1)]).step()
    return run_studies(selected, store, jobs=1)


def main(arguments: Sequence[str] | None = None) -> int:
    options = parse(arguments)
    store = Store(options.output)
    # The report shows every saved run, whether or not its data is at hand.
    studies = [
        replace(study, seeds=min(study.seeds, options.seeds))
        for study in all_studies(options.data or Path(), options.scale, options.threads)
    ]
    failures = 0 if options.report_only else make_runs(studies, store, options)
    outcomes = {}
    # A study whose later seeds are missing is reported with those that it has.
    for seeds in range(1, max(study.seeds for study in studies) + 1):
        enough = [replace(study, seeds=min(study.seeds, seeds)) for study in studies]
        outcomes |= stored_outcomes(enough, store)
    if all(method == "untrained" for _, _, method in outcomes):
        raise SystemExit(f"No run with these settings has finished in {options.output}.")
    print(f"Wrote {write_report(outcomes, options.output)}")
    runs = [result for outcome in outcomes.values() for result in outcome.results]
    if any(run["method"] == "layerwise" and run["source"] != source_digest() for run in runs):
        print("torch_slba has changed since its runs. To repeat them: --fresh --methods layerwise")
    if failures:
        print(f"Studies that failed, with their errors above: {failures}.")
    return int(failures > 0)
