"""Print a table of minimize beside its peers, with parts switched off, or on small budgets."""

import argparse
from collections.abc import Callable, Iterator, Sequence
from functools import partial

import numpy as np
import scipy.optimize
import torch

import torch_slba

from ..cli import positive
from ..report.summary import geometric_mean, number, table
from . import problems
from .methods import PEERS, SMALL_PEERS, minimize, run

#: The search was developed on seeds below this one, and on BBOB in 3 and 6 dimensions.
#: The rules for stepped losses were also chosen on the 300 seeds from this one.
FIRST_SEED = 1000
SEEDS = {"bbob": 1, "manifolds": 3, "packings": 3, "wide": 1}
OTHER_SEEDS = 5


def attempts(
    method: Callable, kind: str, build: Callable, seeds: int | None
) -> Iterator[tuple[bool, int]]:
    """For each problem of a kind, whether it was solved, and the evaluations spent."""
    for seed in range(FIRST_SEED, FIRST_SEED + (seeds or SEEDS.get(kind, OTHER_SEEDS))):
        for problem in build(np.random.default_rng(seed)):
            value, count = run(method, problem, seed)
            yield value <= problem.target, count


def cell(method: Callable, kind: str, build: Callable, seeds: int | None) -> str:
    solved, counts = zip(*attempts(method, kind, build, seeds), strict=True)
    cost = "" if kind == "noisy" else f" ({geometric_mean(counts):,.0f})"
    return f"{sum(solved)}/{len(solved)}{cost}"


def print_rows(methods: dict, kinds: dict[str, Callable], seeds: int | None) -> None:
    print(table(["Method", *kinds], []))
    for name, (method, used) in methods.items():
        cells = [cell(method, k, build, seeds) if k in used else "" for k, build in kinds.items()]
        print(f"| {' | '.join([name, *cells])} |", flush=True)


def peers(kinds: dict[str, Callable], seeds: int | None) -> None:
    flat = {
        kind: build
        for kind, build in kinds.items()
        if kind not in ("manifolds", "packings", "wide")
    }
    methods = {"minimize": minimize} | PEERS
    print_rows({name: (method, flat) for name, method in methods.items()}, flat, seeds)


def parts(kinds: dict[str, Callable], seeds: int | None) -> None:
    from .ablation import VARIANTS

    if "bbob" in kinds:
        kinds["bbob"] = partial(problems.bbob, dimensions=(2, 5))
    print_rows({"Everything": (minimize, kinds)} | VARIANTS, kinds, seeds)


def lowest_so_far(
    loss: Callable, start: np.ndarray, method: str, budgets: list[int]
) -> list[float]:
    values: list[float] = []

    def recorded(point: np.ndarray) -> float:
        values.append(loss(point))
        return values[-1]

    scipy.optimize.minimize(recorded, start, (), method, options={SMALL_PEERS[method]: budgets[-1]})
    return [min(values[:budget]) for budget in budgets]


def small(kinds: dict[str, Callable], seeds: int | None) -> None:
    """The geometric mean of our loss over that of the better peer. Below 1e-8, all are equal."""
    losses: dict[str, list] = {}
    for n in (2, 5, 10):
        budgets = [n + 2, 2 * n + 2, 3 * n + 4, 5 * n + 5, 10 * n + 10]
        for seed in range(FIRST_SEED, FIRST_SEED + (seeds or OTHER_SEEDS)):
            for name, (loss, start) in problems.small_budget(
                np.random.default_rng(seed), n
            ).items():
                ours = [torch_slba.minimize(loss, start, b, seed=seed).fun for b in budgets]
                theirs = [lowest_so_far(loss, start, method, budgets) for method in SMALL_PEERS]
                losses.setdefault(name, []).append([ours, *theirs])
    rows = []
    for name, found in losses.items():
        ours, *theirs = np.exp(np.log(np.maximum(found, 1e-8)).mean(0))
        rows.append([name, *map(number, ours / np.min(theirs, axis=0))])
    print(table(["Loss", "n + 2", "2n + 2", "3n + 4", "5n + 5", "10n + 10"], rows))


def main(arguments: Sequence[str] | None = None) -> None:
    tables = {function.__name__: function for function in (peers, parts, small)}
    parser = argparse.ArgumentParser("python -m examples.benchmarks.search", description=__doc__)
    parser.add_argument("table", choices=tables)
    parser.add_argument("--kinds", nargs="+", choices=problems.KINDS, default=list(problems.KINDS))
    parser.add_argument("--seeds", type=positive, help="default: 1 to 5, by the kind's cost")
    options = parser.parse_args(arguments)
    torch.set_num_threads(1)
    tables[options.table]({kind: problems.KINDS[kind] for kind in options.kinds}, options.seeds)


if __name__ == "__main__":
    main()
