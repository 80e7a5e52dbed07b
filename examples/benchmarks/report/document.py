"""Put the tables and the plots into one Markdown page."""

from pathlib import Path

from ..runner import Outcomes
from .plots import PLOTS, save_plot
from .summary import by_problem
from .tables import SECTIONS, cost_table, rate_table

METHOD = (
    "A figure is the median over seeds, with the range in brackets. Every call of the loss is "
    "counted. This package runs on its defaults. Each run has a process and a thread of its own. "
    "Runs go one at a time, unless `--jobs` is given; those of `smooth` and `scaling` always do. "
    "Extra memory is the peak of resident memory above its level once the problem is built."
)
RATES = (
    "Each search uses seed 0 and is not charged to the peer. It halves and doubles the rate until "
    "the best, in bold, has a worse one on each side."
)
QUICK = "**Quick mode: few problems, two seeds and small budgets. Do not quote these figures.**"


def write_report(outcomes: Outcomes, folder: Path, quick: bool = False) -> Path:
    machines = {result["machine"] for outcome in outcomes.values() for result in outcome.results}
    parts = ["# Benchmark results", *[QUICK] * quick, METHOD]
    parts += [f"Measured on {machine}." for machine in sorted(machines)]
    for name, (title, section) in SECTIONS.items():
        if suite := by_problem(outcomes, name):
            parts += [f"## {title}", *section(suite)]
            if name in PLOTS:
                image = save_plot(name, suite, folder).relative_to(folder)
                parts.append(f"![{title}]({image.as_posix()})")
    parts += ["## The peers' rates", RATES, rate_table(outcomes)]
    parts += ["## Cost of this benchmark", cost_table(outcomes)]
    path = folder / "results.md"
    path.write_text("\n\n".join(parts) + "\n", encoding="utf-8")
    return path
