"""The tables, and the page that holds them and the figure."""

from pathlib import Path

from ..report.summary import by_problem, median, number, spread, table, values
from ..runner import Outcomes
from ..study import Outcome
from .figure import curves
from .studies import SUITE, against_all
from .summary import LABELS, Row, our_runs, within_time

FIGURE = "images/network_curves.png"


def bold(text: str, marked: bool) -> str:
    return f"**{text}**" if marked else text


def loss(outcome: Outcome | None) -> str:
    return spread(values(outcome, "loss")) if outcome else "–"


def passes(outcome: Outcome) -> str:
    return f"{median(outcome, 'evaluations'):,.0f}"


def mezo_table(tasks: dict[str, Row]) -> str:
    """Each of our cells is a share of MeZO's passes and its loss, in bold if no worse than its."""

    def cells(name: str, row: Row) -> list[str]:
        mezo = row.get("mezo")
        shares = []
        for share, ours in our_runs(row).items():
            matched = mezo is not None and median(ours, "loss") <= median(mezo, "loss")
            shares.append(f"{share}: {bold(loss(ours), matched)}")
        first = [f"`{name}`", loss(row.get("untrained")), passes(mezo) if mezo else "–", loss(mezo)]
        return first + shares + ["–"] * (3 - len(shares))

    header = ["Task", "Start", "MeZO's passes", "MeZO", "Ours, short", "Ours", "Ours, long"]
    return table(header, (cells(name, row) for name, row in tasks.items()))


def field_table(row: Row) -> str:
    def cells(label: str, outcome: Outcome) -> list[str]:
        accuracy, seconds = median(outcome, "accuracy"), median(outcome, "seconds")
        return [label, passes(outcome), loss(outcome), f"{accuracy:.1%}", f"{seconds:.1f}"]

    rows = [[*cells("Start", row["untrained"]), ""]] if "untrained" in row else []
    rows += [[*cells("LayerwiseSLBA", ours), ""] for ours in our_runs(row).values()]
    for method, label in LABELS.items():
        if peer := row.get(method):
            rows.append([*cells(label, peer), loss(within_time(row, peer))])
    return table(["Method", "Passes", "Loss", "Accuracy", "Seconds", "Ours in no more time"], rows)


def rate_table(tasks: dict[str, Row]) -> str:
    def grid(outcome: Outcome) -> str:
        best = outcome.results[0]["rate"]
        points = (
            bold(f"{rate:.2g}: {number(result['loss'])}", result["rate"] == best)
            for rate, result in outcome.grid.items()
        )
        return ", ".join(points) + ("" if outcome.bracketed else " (not bracketed)")

    rows = (
        [f"`{name}`", label, grid(row[method])]
        for name, row in tasks.items()
        for method, label in LABELS.items()
        if method in row
    )
    return table(["Task", "Method", "Rate: loss"], rows)


def write_report(outcomes: Outcomes, folder: Path) -> Path:
    tasks = by_problem(outcomes, SUITE)
    field = {name: row for name, row in tasks.items() if name in against_all(Path())}
    machines = {run["machine"] for outcome in outcomes.values() for run in outcome.results}
    parts = [
        "# Network benchmarks",
        "Held-out losses, as medians over seeds with the range in brackets. "
        "The method is in docs/network_benchmarks.md.",
        *(f"Measured on {machine}." for machine in sorted(machines)),
    ]
    if others := {name: row for name, row in tasks.items() if name not in field}:
        parts += ["## Against MeZO", mezo_table(others)]
    if field:
        (folder / FIGURE).parent.mkdir(exist_ok=True)
        curves(field).savefig(folder / FIGURE, dpi=90)
        parts += ["## Against all peers", f"![Held-out loss against passes and time]({FIGURE})"]
        for name, row in field.items():
            parts += [f"### `{name}`", field_table(row)]
    parts += ["## The peers' rates", rate_table(tasks)]
    path = folder / "results.md"
    path.write_text("\n\n".join(parts) + "\n", encoding="utf-8")
    return path
