"""Each headline figure beside the level that it must reach and the level aimed for."""

import statistics
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial

from ..problems.many_minima import MANY_MINIMA
from ..problems.smooth import SMOOTH
from ..runner import Outcomes
from .summary import cost_ratio, gain_kept, gaps, geometric_mean, median, number, solved, table


@dataclass(frozen=True)
class Row:
    measure: str
    #: Raises KeyError if a run that it needs is missing.
    compute: Callable[[], float]
    must: float | None = None
    aim: float | None = None
    #: How the figure must compare with a level.
    relation: str = "≤"

    def verdict(self, value: float, level: float | None) -> str:
        if level is None:
            return ""
        met = {"≤": value <= level, "<": value < level, "≥": value >= level}[self.relation]
        return f"{self.relation} {number(level)}: {'met' if met else '**missed**'}"

    def cells(self) -> list[str] | None:
        try:
            value = self.compute()
        except KeyError:
            return None
        return [self.measure, number(value), *(self.verdict(value, level) for level in self.levels)]

    @property
    def levels(self) -> tuple[float | None, float | None]:
        return self.must, self.aim


def smooth_rows(outcomes: Outcomes) -> Iterator[Row]:
    def ratio(ours: str, peer: str, problems=SMOOTH, figure: str = "evaluations") -> float:
        return geometric_mean(
            cost_ratio(outcomes["smooth", name, ours], outcomes["smooth", name, peer], figure)
            for name in problems
        )

    five = "Five smooth problems, geometric mean: evaluations of"
    yield Row(f"{five} AdaptiveSLBA / best SPSA", partial(ratio, "adaptive", "spsa"), 0.9, 0.5)
    yield Row(f"{five} AdaptiveSLBA / CMA-ES", partial(ratio, "adaptive", "cma"), 0.6, 0.33)
    yield Row(f"{five} minimize / L-BFGS-B", partial(ratio, "minimize", "lbfgs"), aim=1)
    for peer, label in (("spsa", "best SPSA"), ("cma", "CMA-ES")):
        held_out = partial(ratio, "adaptive", peer, ["correlation"])
        yield Row(f"correlation (never tuned on): evaluations of AdaptiveSLBA / {label}", held_out)
    for name in ("subspace", "correlation"):
        wall_time = partial(ratio, "adaptive", "cma", [name], "seconds")
        yield Row(f"{name}: wall time of AdaptiveSLBA / CMA-ES", wall_time, 1.0, 0.25)


def finetune_rows(outcomes: Outcomes, name: str) -> Iterator[Row]:
    def outcome(method: str):
        return outcomes["finetune", name, method]

    def against_spsa(method: str) -> float:
        return median(outcome(method), "loss") / median(outcome("spsa"), "loss")

    def least_kept(factor: int) -> float:
        changed = [outcome(f"adaptive lr{sign}{factor}") for sign in "/*"]
        return min(gain_kept(one, outcome("adaptive")) for one in changed)

    loss = f"{name}: held-out loss of AdaptiveSLBA / best SPSA"
    yield Row(f"{loss}, at equal evaluations", partial(against_spsa, "adaptive"), must=1)
    yield Row(f"{loss}, with half the evaluations", partial(against_spsa, "adaptive half"), aim=1)
    kept = f"{name}: share of the gain in loss kept, at the worse of lr ÷ and ×"
    yield Row(f"{kept} 3", partial(least_kept, 3), must=0.8, relation="≥")
    yield Row(f"{kept} 10", partial(least_kept, 10), aim=0.8, relation="≥")


def search_rows(outcomes: Outcomes) -> Iterator[Row]:
    def gap(name: str, method: str = "minimize", suite: str = "global") -> float:
        return statistics.median(gaps(outcomes[suite, name, method]))

    def wells_solved() -> float:
        outcome = outcomes["global", "many_wells", "minimize"]
        return solved(outcome) / len(outcome.results)

    def worst_gap(names: list[str]) -> float:
        return max(map(gap, names))

    def no_worse_than_cma(names: list[str]) -> float:
        # Two runs that end in the same local minimum differ in the last digits.
        return sum(gap(name) <= 1.01 * gap(name, "cma") for name in names)

    def noisy_ratio(peer: str) -> float:
        return max(gap(name, suite="noisy") / gap(name, peer, "noisy") for name in SMOOTH)

    yield Row("many_wells: share of runs that minimize solves", wells_solved, 0.9, relation="≥")
    for label, family, level in (("Thomson", "thomson", 1e-4), ("Line packings", "lines", 0.01)):
        names = [name for name in MANY_MINIMA if name.startswith(family)]
        yield Row(f"{label}: worst median gap of minimize", partial(worst_gap, names), level)
        yield Row(
            f"{label}: sizes at which minimize is no worse than CMA-ES",
            partial(no_worse_than_cma, names),
            aim=len(names),
            relation="≥",
        )
    noisy = "1% noise, worst of five problems: true gap of minimize / L-BFGS-B"
    yield Row(noisy, partial(noisy_ratio, "lbfgs"), must=1, relation="<")
    yield Row(f"{noisy} at its best difference step", partial(noisy_ratio, "lbfgs_tuned"))


def scorecard(outcomes: Outcomes) -> str:
    rows = [*smooth_rows(outcomes)]
    for name in ("digits", "sst2", "plain_weights"):
        rows += finetune_rows(outcomes, name)
    rows += search_rows(outcomes)
    measured = [cells for row in rows if (cells := row.cells())]
    text = table(["Measure", "Figure", "Must", "Aim"], measured)
    if missing := len(rows) - len(measured):
        text += f"\n\n{missing} more rows need runs that have not been made."
    return text
