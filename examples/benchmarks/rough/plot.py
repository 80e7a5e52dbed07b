"""The README's picture: each task's score before training, after ours and after the rival's."""

from matplotlib.figure import Figure

from ..report.columns import median, values
from ..suite import Rows

#: Each problem's label, its rival, and the factor that makes its score a percentage.
PLOTTED = {
    "sign": ("Sign activations: accuracy", "adam", 100),
    "two_signs": ("Two sign layers: accuracy", "adam", 100),
    "binary_convolutions": ("Binary convolutions: accuracy", "adam", 100),
    "spiking": ("Spiking neurons: accuracy", "adam", 100),
    "cartpole": ("Cart-pole: return", "random_search", 1),
}


def figure(rows: Rows) -> Figure | None:
    shown = {n: own for n, own in PLOTTED.items() if {"layerwise", own[1]} <= {*rows.get(n, ())}}
    if not shown:
        return None
    picture = Figure(figsize=(7.5, 3.2), layout="constrained")
    axes = picture.add_subplot(xlim=(0, 102), xlabel="Held-out score, of 100. A dot is a seed.")
    for place, (name, (_, rival, factor)) in enumerate(shown.items()):
        bars = (("layerwise", -0.2, "#56B4E9"), (rival, 0.2, "#BBBBBB"))
        for method, offset, color in bars:
            outcome = rows[name][method]
            axes.barh(place + offset, factor * median(outcome, "accuracy"), 0.38, color=color)
            scores = [factor * score for score in values(outcome, "accuracy")]
            axes.plot(scores, len(scores) * [place + offset], "k.", markersize=3)
    axes.set_yticks(range(len(shown)), [label for label, _, _ in shown.values()])
    axes.invert_yaxis()
    labels = ["LayerwiseSLBA, on its defaults", "The rival, at its best setting"]
    picture.legend(axes.containers[:2], labels, loc="outside upper right", ncols=2, frameon=False)
    return picture
