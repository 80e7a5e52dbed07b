"""Run this package beside its peers, and write tables and plots.

Each run is saved as it ends, so the same command resumes an interrupted benchmark.
"""

import argparse
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import torch

from .problems import sst2
from .report.document import write_report
from .runner import Outcomes, run_studies, source_digest, stored_outcomes
from .store import Store
from .study import Study
from .suites import SUITES, all_studies

OUR_METHODS = ("adaptive", "slba", "minimize")


def positive(text: str) -> int:
    if int(text) < 1:
        raise argparse.ArgumentTypeError("must be at least 1")
    return int(text)


def parse(arguments: Sequence[str] | None) -> argparse.Namespace:
    runs = [study.first for study in all_studies() + all_studies(quick=True)]
    parser = argparse.ArgumentParser(prog="python -m examples.benchmarks", description=__doc__)
    add = parser.add_argument
    add("--quick", action="store_true", help="a few problems, two seeds and small budgets")
    for option, choices in {
        "--suites": SUITES,
        "--problems": list(dict.fromkeys(run.problem for run in runs)),
        "--methods": list(dict.fromkeys(run.method for run in runs)),
    }.items():
        only = f"run only these, of: {', '.join(choices)}"
        add(option, nargs="+", choices=choices, default=choices, metavar="NAME", help=only)
    add("--seeds", type=positive, help="use at most this many seeds")
    add("--jobs", type=positive, default=1, help="runs at a time; headline timings still run alone")
    add("--sst2", type=Path, metavar="FOLDER", help=f"holds SST-2 as {', '.join(sst2.FILES)}")
    add("--output", type=Path, metavar="FOLDER", help="default: runs/benchmark[-quick]")
    mode = parser.add_mutually_exclusive_group().add_argument
    mode("--fresh", action="store_true", help="first delete the saved runs of what is selected")
    mode("--report-only", action="store_true", help="only rebuild the tables and plots")
    options = parser.parse_args(arguments)
    options.output = options.output or Path("runs/benchmark" + "-quick" * options.quick)
    return options


def select(studies: list[Study], options: argparse.Namespace) -> list[Study]:
    selected = [
        study
        for study in studies
        if study.first.suite in options.suites
        and study.first.problem in options.problems
        and study.first.method in options.methods
    ]
    has_sst2 = options.sst2 and all((options.sst2 / name).is_file() for name in sst2.FILES)
    if not has_sst2 and any(study.first.problem == "sst2" for study in selected):
        print(f"Skipping sst2: give --sst2 a folder with {', '.join(sst2.FILES)}.")
        selected = [study for study in selected if study.first.problem != "sst2"]
    if not selected:
        raise SystemExit("Nothing to run: no suite has these methods on these problems.")
    return selected


def stale_methods(outcomes: Outcomes) -> list[str]:
    results = [result for outcome in outcomes.values() for result in outcome.results]
    stale = {result["method"] for result in results if result["source"] != source_digest()}
    return [method for method in OUR_METHODS if method in stale]


def main(arguments: Sequence[str] | None = None) -> int:
    options = parse(arguments)
    store = Store(options.output)
    studies = all_studies(options.quick, options.sst2)
    if options.seeds:
        studies = [replace(study, seeds=min(study.seeds, options.seeds)) for study in studies]

    failures = 0
    if not options.report_only:
        selected = select(studies, options)
        for study in selected if options.fresh else ():
            store.forget(study.first)
        # The first optimizer step imports much of torch. Pay for that here, not in every fork.
        torch.optim.SGD([torch.zeros(1)]).step()
        failures = run_studies(selected, store, options.jobs)

    outcomes = stored_outcomes(studies, store)
    if not outcomes:
        raise SystemExit(f"{options.output} holds no finished runs with these settings.")
    print(f"Wrote {write_report(outcomes, options.output, options.quick)}")
    if stale := " ".join(stale_methods(outcomes)):
        print(f"torch_slba has changed since some runs. To repeat them: --fresh --methods {stale}")
    if failures:
        print(f"{failures} of the studies failed, and are left out. Their errors are above.")
    return 1 if failures else 0
