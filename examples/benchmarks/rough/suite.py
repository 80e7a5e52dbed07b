"""The suite's studies and its table."""

from collections.abc import Iterator

from ..report.columns import measured
from ..study import Study
from ..suite import Options, Suite
from . import black_boxes, networks, plot


def studies(options: Options) -> Iterator[Study]:
    yield from networks.studies(options)
    yield from black_boxes.studies(options)


NOTE = (
    "A score is the task's own measure: an accuracy, a return or a macro-F1. With shots, the loss "
    "is the exact error. `random_search` and `spsa` have the radius and the rate that are best "
    "over these same seeds, among neighbours that are three times larger and smaller."
)
COLUMNS = {
    "Radius": measured("radius"),
    "Rate": measured("rate"),
    "Score at the start": measured("accuracy_before"),
    "Score": measured("accuracy"),
    "Loss at the start": measured("loss_before"),
    "Loss": measured("loss"),
    "Steps": measured("steps"),
    "Passes": measured("evaluations"),
    "Seconds": measured("seconds"),
}
ROUGH = Suite("rough", "Without a gradient", studies, NOTE, COLUMNS, plot.figure)
