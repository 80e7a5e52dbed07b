"""One task's held-out loss against time."""

import numpy as np
from matplotlib.figure import Figure

from ..suite import Rows

PLOTTED_TASK = "e2e_linear"
#: Each method's label, colour and line.
PLOTTED_METHODS = {
    "layerwise": ("LayerwiseSLBA", "#0072B2", "o-"),
    "adam": ("Backpropagation, Adam", "#000000", ".--"),
    "mezo": ("MeZO", "#D55E00", ".-"),
}


def figure(rows: Rows) -> Figure | None:
    row = rows.get(PLOTTED_TASK, {})
    if not (methods := [method for method in PLOTTED_METHODS if method in row]):
        return None
    run = row[methods[0]].results[0]
    cut = ", vocabulary cut" if "vocabulary=used" in run["setting"] else ""
    picture = Figure(figsize=(7, 4), layout="constrained")
    axes = picture.add_subplot(title=f"distilgpt2 on E2E, {run['budget']} steps each{cut}")
    for method in methods:
        _, seconds, losses = np.median([result["history"] for result in row[method].results], 0).T
        label, color, style = PLOTTED_METHODS[method]
        axes.plot(seconds, losses, style, color=color, label=label)
    axes.set(xlabel="seconds of training", ylabel="held-out loss")
    axes.grid(alpha=0.25)
    axes.legend(frameon=False)
    return picture
