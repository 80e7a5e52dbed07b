"""What is run: each task for equal seconds or equal steps, on one thread."""

import re
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import partial
from pathlib import Path

import numpy as np
import torch
from matplotlib.figure import Figure
from torch.optim.lr_scheduler import LambdaLR

from ..isolation import PeakMemory
from ..language.suite import E2E, POS, TREC
from ..methods.finetune import adam, layerwise
from ..problems.base import Task
from ..report.columns import training_columns
from ..store import Result, Run, settings_of
from ..study import Study
from ..suite import Options, Rows, Suite
from ..training import Training
from . import tasks

SECONDS = 15
#: The shares of a run at which the plot has a point.
CHECKPOINTS = (0.15, 0.35, 0.6)
#: Each method's label, colour and line.
CURVES = {
    "served": ("OnnxModel, int8", "#0072B2", "o-"),
    "adam": ("Backpropagation, Adam, floats", "#000000", ".--"),
    "head": ("A head on frozen int8 features", "#D55E00", ".-"),
}


def mapped_weights_mib() -> float:
    """ONNX Runtime maps its weights from files, which `PeakMemory` takes for library code."""
    with suppress(OSError):
        maps = Path("/proc/self/smaps").read_text()
        return sum(map(int, re.findall(r"stage\.data.*?^Rss: +(\d+)", maps, re.S | re.M))) / 1024
    return 0.0


def measure(build: Callable[[str, int], Task], unit: str, run: Run) -> Result:
    """The rate falls linearly to zero. The peak memory includes the model."""
    torch.set_num_threads(1)
    memory = PeakMemory()
    task = build(run.method, run.seed)
    history = [(0.0, *task.evaluate())]
    spent = Training(task, layerwise if run.rate is None else adam, run, np.inf, False)
    schedule = LambdaLR(spent.optimizer, lambda _: max(1 - getattr(spent, unit) / run.budget, 0))
    for share in (*CHECKPOINTS * (run.problem == "trec"), 1):
        while getattr(spent, unit) < share * run.budget:
            spent.step()
            schedule.step()
        history.append((spent.seconds, *task.evaluate()))
    peak = memory.extra_mib()
    return {
        "loss_before": history[0][1],
        "accuracy_before": history[0][2],
        "loss": history[-1][1],
        "accuracy": history[-1][2],
        "steps": spent.steps,
        "evaluations": spent.passes,
        "seconds": spent.seconds,
        "step_seconds": spent.seconds / spent.steps,
        "peak_mib": peak and peak + mapped_weights_mib(),
        "history": history,
    }


def studies(options: Options) -> Iterator[Study]:
    def each(name: str, build: Callable, prepare: Callable, rates: tuple, **own) -> Iterator[Study]:
        """``rates`` are where the searches for those of `adam` and `head` start."""
        unit = "seconds" if "steps" not in own else "steps"
        budget = options.steps or own["steps"] if "steps" in own else SECONDS
        setting = settings_of(**{unit: budget}, vocabulary=own.get("vocabulary"))
        methods = {"served": None, "layerwise": None, "adam": rates[0], "head": rates[1]}
        for method, rate in methods.items():
            yield Study(
                Run("served", name, method, budget, rate=rate, setting=setting),
                options.seeds or 3,
                partial(measure, build, unit),
                alone=unit == "seconds",
                prepare=prepare,
                needs=own.get("needs", ()),
            )

    labelled = {"trec": TREC, "sst2": ("sst2/train.tsv", "sst2/dev.tsv"), "pos": POS}
    for name, names in labelled.items():
        paths = tuple(options.data / file for file in names)
        build, prepare = (partial(f, name, paths) for f in (tasks.labelling, tasks.labelled))
        own = {"steps": 30} if name == "pos" else {}
        yield from each(name, build, prepare, (1e-3 if own else 3e-4, 3e-2), needs=paths, **own)
    paths, cut = tuple(options.data / file for file in E2E), options.vocabulary
    build, prepare = (partial(f, paths, cut) for f in (tasks.describing, tasks.gpt2_file))
    yield from each("e2e", build, prepare, (5e-4, 1e-3), needs=paths, steps=30, vocabulary=cut)
    yield from each("digits", tasks.shifted_digits, tasks.digit_reader, (1e-2, 3e-2), steps=300)


def figure(rows: Rows) -> Figure | None:
    if not (methods := [method for method in CURVES if method in rows.get("trec", {})]):
        return None
    picture = Figure(figsize=(7, 3.6), layout="constrained")
    axes = picture.add_subplot(title="MiniLM on TREC, on one thread")
    for method in methods:
        histories = [result["history"] for result in rows["trec"][method].results]
        (seconds, _, accuracies), (label, color, style) = np.median(histories, 0).T, CURVES[method]
        axes.plot(seconds, accuracies, style, color=color, label=label)
    axes.set(xlabel="seconds of training", ylabel="held-out accuracy", ylim=(0.1, 1))
    axes.grid(alpha=0.25)
    axes.legend(frameon=False, loc="lower right")
    return picture


NOTE = (
    "`served` tunes a quantized ONNX file. `layerwise` and `adam` tune all linear layers of its "
    "float model in torch, and `head` only the last, with Adam. The memory includes the model."
)
SERVED = Suite("served", "Served models", studies, NOTE, training_columns("adam"), figure)
