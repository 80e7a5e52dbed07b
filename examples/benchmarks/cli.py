"""Run this package beside its peers, and write one page of tables and a plot.

Each run is saved as it ends, so the same command resumes an interrupted benchmark. The page shows
every saved run that has the present sizes and settings.
"""

import argparse
import math
from collections.abc import Sequence
from dataclasses import fields, replace
from pathlib import Path

import torch

from .report.document import write_report
from .runner import run_studies, source_digest, stored_outcomes
from .store import Store
from .study import Study
from .suite import Options, Rows
from .suites import DEFAULT_SUITES, SUITES

OUR_METHODS = ("adaptive", "slba", "minimize", "layerwise", "unguided")


def positive(text: str) -> int:
    if int(text) < 1:
        raise argparse.ArgumentTypeError("must be at least 1")
    return int(text)


def parse(arguments: Sequence[str] | None) -> argparse.Namespace:
    parser = argparse.ArgumentParser(prog="python -m examples.benchmarks", description=__doc__)
    add, names = parser.add_argument, {"nargs": "+", "metavar": "NAME"}
    of_suites = f"of: {', '.join(SUITES)}; by default the first {len(DEFAULT_SUITES)}"
    add("--suites", **names, choices=SUITES, default=DEFAULT_SUITES, help=of_suites)
    add("--problems", "--tasks", "--kinds", **names, help="run only these")
    add("--methods", **names, help="run only these")
    add("--data", type=Path, metavar="FOLDER", help="holds a folder for each data set")
    add("--sst2", type=Path, metavar="FOLDER", help="for finetune; default: sst2 within --data")
    add("--output", type=Path, metavar="FOLDER", help="default: runs/benchmark[-quick]")
    add("--jobs", type=positive, default=1, help="runs at a time; headline timings still run alone")
    add("--threads", type=positive, help="for each run of a large model; default: 2")
    add("--quick", action="store_true", help="default suites: few problems and small budgets")
    add("--seeds", type=positive, help="at most this many; some suites take more")
    add("--steps", type=positive, help="for the suites whose runs have a number of steps")
    add("--batch", type=positive, help="language, alignment, memory, stack and time: examples")
    add("--length", type=positive, help="memory and time: tokens in an example")
    add("--model", metavar="NAME", help="memory: one of GPT-2's family; time: a BERT")
    add("--width", type=positive, help="stack: the units in a layer")
    add("--depth", type=positive, help="stack: the layers")
    add("--device", help="accelerator: such as cuda; it also takes the sizes and --steps")
    add("--scale", type=float, help="networks and rough: multiplies every budget")
    add("--vocabulary", choices=("whole", "used"), help="language: used keeps the data's tokens")
    add("--unguided", action="store_true", help="networks and costs: LayerwiseSLBA(guided=False)")
    mode = parser.add_mutually_exclusive_group().add_argument
    mode("--fresh", action="store_true", help="first delete the saved runs of what is selected")
    mode("--report-only", action="store_true", help="only rebuild the tables and the plot")
    mode("--list", action="store_true", help="only print the problems and methods selected")
    parser.set_defaults(**vars(Options()))
    given = parser.parse_args(arguments)
    if not 0 < given.scale < math.inf:
        parser.error("--scale must be a positive number")
    if given.device != "cpu" and given.suites != ["accelerator"]:
        parser.error("only --suites accelerator runs on another --device than the CPU")
    given.output = given.output or Path("runs/benchmark" + "-quick" * given.quick)
    return given


def select(studies: list[Study], given: argparse.Namespace) -> list[Study]:
    selected = [study for study in studies if study.first.suite in given.suites]
    for kind, names in {"problem": given.problems, "method": given.methods}.items():
        known = dict.fromkeys(getattr(study.first, kind) for study in selected)
        if unknown := [name for name in names or () if name not in known]:
            raise SystemExit(
                f"No {kind} {unknown[0]} in --suites {' '.join(given.suites)}. "
                f"Choose from: {', '.join(known)}."
            )
        selected = [study for study in selected if getattr(study.first, kind) in (names or known)]
    return selected


def with_data(studies: list[Study]) -> list[Study]:
    lost = {s.first.problem: file for s in studies for file in s.needs if not file.is_file()}
    for problem, file in lost.items():
        print(f"Skipping {problem}, which needs {file}. Name the data's folder with --data.")
    if not (ready := [study for study in studies if study.first.problem not in lost]):
        raise SystemExit("Nothing to run.")
    return ready


def stale_methods(outcomes: dict[str, Rows]) -> list[str]:
    rows = [row for suite in outcomes.values() for row in suite.values()]
    results = [result for row in rows for outcome in row.values() for result in outcome.results]
    stale = {result["method"] for result in results if result["source"] != source_digest()}
    return sorted(method for method in stale if method.startswith(OUR_METHODS))


def main(arguments: Sequence[str] | None = None) -> int:
    given = parse(arguments)
    options = Options(**{field.name: getattr(given, field.name) for field in fields(Options)})
    studies = [
        replace(study, seeds=min(study.seeds, options.seeds or study.seeds))
        for suite in SUITES.values()
        for study in suite.studies(options)
    ]
    store, selected, failures = Store(given.output), select(studies, given), 0
    if given.list:
        print(*dict.fromkeys(" ".join(study.key) for study in selected), sep="\n")
        return 0
    if not given.report_only:
        selected = with_data(selected)
        for study in selected if given.fresh else ():
            store.forget(study.first)
        # The first optimizer step imports much of torch. Pay for that here, not in every fork.
        torch.optim.SGD([torch.zeros(1)]).step()
        failures = run_studies(selected, store, given.jobs)

    if not (outcomes := stored_outcomes(studies, store)):
        raise SystemExit(f"{given.output} holds no finished runs with these settings.")
    sections = write_report(SUITES.values(), outcomes, given.output, options.quick)
    print(*(sections[name] for name in given.suites if name in sections), sep="\n\n")
    print(f"\nWrote {given.output / 'results.md'}")
    if stale := " ".join(stale_methods(outcomes)):
        print(f"torch_slba has changed since some runs. To repeat them: --fresh --methods {stale}")
    if failures:
        print(f"{failures} of the studies failed, and are left out. Their errors are above.")
    return 1 if failures else 0
