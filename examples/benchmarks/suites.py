"""What is run: the problems, methods, budgets and seeds of each suite."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from itertools import product
from pathlib import Path

import torch

from .measure import measure_exact, measure_finetuning
from .problems.digits import digits
from .problems.held_out import correlation, plain_weights
from .problems.many_minima import MANY_MINIMA
from .problems.smooth import SMOOTH
from .problems.sst2 import sst2
from .scaling import measure_scaling
from .store import Run
from .study import Study

SUITES = ("smooth", "finetune", "global", "noisy", "scaling")
QUICK_PROBLEMS = ("rayleigh", "thomson_12", "many_wells", "lines_9_in_C3", "digits", "sst2")

SMOOTH_BUDGET = 150_000
SEARCH_BUDGET = 30_000
NOISE = 0.01
PYMANOPT_BUDGET = 20_000
PYMANOPT_SECONDS = 3.0
LR_FACTORS = {" lr/10": 1 / 10, " lr/3": 1 / 3, " lr*3": 3.0, " lr*10": 10.0}

#: Where the search for each peer's rate starts. A poor value costs only time.
FIRST_RATES = {
    "rayleigh": {"spsa": 0.01, "mezo": 0.01, "backprop": 0.8},
    "thomson_12": {"spsa": 0.01, "mezo": 0.01, "backprop": 0.1},
    "procrustes": {"spsa": 0.04, "mezo": 0.08, "backprop": 0.1},
    "subspace": {"spsa": 0.02, "mezo": 0.02, "backprop": 0.2},
    "brockett": {"spsa": 0.02, "mezo": 0.02, "backprop": 0.1},
    "correlation": {"spsa": 0.4, "mezo": 0.4, "backprop": 0.8},
    "digits": {"spsa": 5e-4, "mezo": 5e-4, "backprop": 0.05},
    "plain_weights": {"spsa": 2e-4, "mezo": 2e-4, "backprop": 0.001},
    "sst2": {"spsa": 0.016, "backprop": 0.1},
}


def smooth(quick: bool) -> Iterator[Study]:
    for name, build in (SMOOTH | {"correlation": correlation}).items():
        run = partial(Run, "smooth", name)
        # A second job slows a run, so a fair ratio of times needs every method to run alone.
        study = partial(Study, seeds=5, measure=partial(measure_exact, build), alone=True)
        yield study(run("adaptive", SMOOTH_BUDGET))
        yield study(run("minimize", SEARCH_BUDGET))
        for method in ("spsa", "mezo"):
            yield study(run(method, SMOOTH_BUDGET, rate=FIRST_RATES[name][method]), search=True)
        yield study(run("cma", SMOOTH_BUDGET))
        yield study(run("lbfgs", SMOOTH_BUDGET))
        # pymanopt's solvers cannot run on a Stiefel manifold.
        for method in ("nelder_mead", "particle_swarm") if name != "brockett" else ():
            limited = partial(measure_exact, build, seconds=0.5 if quick else PYMANOPT_SECONDS)
            yield study(run(method, PYMANOPT_BUDGET), measure=limited)
        yield study(run("backprop", 3_000, rate=FIRST_RATES[name]["backprop"]), search=True)


def finetune(quick: bool, sst2_folder: Path | None) -> Iterator[Study]:
    # Each with its budget, and the steps that backpropagation needs.
    tasks = {
        "sst2": (partial(sst2, folder=sst2_folder), *((80, 8) if quick else (4_000, 250))),
        "digits": (digits, *((2_000, 200) if quick else (12_000, 1_000))),
        "plain_weights": (plain_weights, 8_000, 1_000),
    }
    for name, (build, budget, backprop_steps) in tasks.items():
        costly = name == "sst2"
        run = partial(Run, "finetune", name)
        study = partial(
            Study,
            seeds=3 if costly else 5,
            measure=partial(measure_finetuning, build),
            prepare=partial(build, 0),
        )
        yield study(run("adaptive", budget))
        yield study(run("adaptive", budget // 2), variant=" half")
        for method, rate in FIRST_RATES[name].items():
            first = run(method, backprop_steps if method == "backprop" else budget, rate=rate)
            yield study(first, search=True, refine=method == "spsa" and not costly)
        for variant, factor in LR_FACTORS.items():
            first = run("adaptive", budget, rate=factor)
            yield study(first, variant=variant, seeds=1 if costly or quick else 5)


def global_search(quick: bool) -> Iterator[Study]:
    for name, build in MANY_MINIMA.items():
        run = partial(Run, "global", name, budget=5_000 if quick else SEARCH_BUDGET)
        yield Study(run("minimize"), 5, partial(measure_exact, build))
        yield Study(run("cma"), 5, partial(measure_exact, build))


def noisy(quick: bool) -> Iterator[Study]:
    for name, build in SMOOTH.items():
        run = partial(Run, "noisy", name, budget=5_000 if quick else SEARCH_BUDGET)
        study = partial(Study, seeds=5, measure=partial(measure_exact, build, noise=NOISE))
        yield study(run("minimize"))
        yield study(run("lbfgs"))
        yield study(run("lbfgs_tuned", rate=0.1), search=True, refine=False)


def scaling(quick: bool) -> Iterator[Study]:
    sizes = {"100k": 10**5} if quick else {"1M": 10**6, "10M": 10**7}
    for size, tensors, dtype in product(sizes, (1, 200), ("float32", "bfloat16")):
        run = partial(Run, "scaling", f"{size}_in_{tensors}_{dtype}")
        measure = partial(measure_scaling, sizes[size], tensors, getattr(torch, dtype))
        for method, probes in product(("adaptive", "slba"), (8,) if quick else (8, 32)):
            yield Study(run(method, probes), 1, measure, variant=f" {probes}", alone=True)
        yield Study(run("mezo", 2), 1, measure, alone=True)


def all_studies(quick: bool = False, sst2_folder: Path | None = None) -> list[Study]:
    """The longest come first, so that parallel jobs end together."""
    studies = [*finetune(quick, sst2_folder), *smooth(quick), *global_search(quick), *noisy(quick)]
    if quick:
        studies = [
            replace(study, seeds=min(study.seeds, 2), refine=False)
            for study in studies
            if study.first.problem in QUICK_PROBLEMS
        ]
    return [*studies, *scaling(quick)]
