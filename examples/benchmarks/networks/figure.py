"""Held-out loss against forward passes, and against time, for the tasks that all peers ran."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ..report.plots import add_legend
from ..report.summary import median
from .summary import LABELS, Row, our_runs

# Okabe and Ito's palette, in the order of LABELS.
COLORS = ("#D55E00", "#E69F00", "#009E73", "#CC79A7", "#999999", "#000000")
#: The figures of a result that the two rows of plots have along the bottom.
COSTS = {"evaluations": "forward passes", "seconds": "seconds"}


def draw(axes: Axes, row: Row, cost: str) -> None:
    """Medians over seeds. A peer's line follows its runs. Our points end separate runs."""
    start = [(0, median(row["untrained"], "loss"))] if "untrained" in row else []
    column = list(COSTS).index(cost)
    for (method, label), color in zip(LABELS.items(), COLORS, strict=True):
        if method in row:
            history = np.median([result["history"] for result in row[method].results], axis=0)
            points = [(point[column], point[2]) for point in history]
            style = ".--" if method == "backprop" else ".-"
            axes.plot(*zip(*start, *points, strict=True), style, color=color, label=label)
    if ours := [(median(run, cost), median(run, "loss")) for run in our_runs(row).values()]:
        points = zip(*start, *ours, strict=True)
        axes.plot(*points, "o-", color="#0072B2", linewidth=2.2, label="LayerwiseSLBA")
    axes.set_xlabel(COSTS[cost])
    axes.grid(alpha=0.25)


def curves(tasks: dict[str, Row]) -> Figure:
    figure = Figure(figsize=(max(3.5 * len(tasks), 8), 6.4), layout="constrained")
    grid = figure.subplots(len(COSTS), len(tasks), sharey="col", squeeze=False)
    for column, (name, row) in zip(grid.T, tasks.items(), strict=True):
        column[0].set_title(name)
        for axes, cost in zip(column, COSTS, strict=True):
            draw(axes, row, cost)
    for axes in grid[:, 0]:
        axes.set_ylabel("held-out loss")
    add_legend(figure)
    return figure
