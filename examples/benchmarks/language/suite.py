"""What is run: each task, for the same batches and steps with every method."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

from ..problems.base import Task
from ..report.columns import training_columns
from ..store import Run, settings_of
from ..study import Study
from ..suite import Options, Suite
from ..training import measure_training, prepare_task
from . import data, models, plot, tasks

SEEDS = 3
PEERS = ("adam", "last_layer", "fpo", "mezo")
#: The shares of a run at which the plotted task's curves have a point.
CHECKPOINTS = (0.2, 0.4, 0.7)


class Entry(NamedTuple):
    build: Callable[..., Task]
    files: tuple[str, ...]
    #: Where the search for the rate of each of PEERS starts. A poor value costs only time.
    first_rates: tuple[float, ...]
    steps: int = 30
    batch: int = 8


E2E, INSTRUCTIONS = ("e2e/train.csv", "e2e/test.csv"), ("instructions/instructions.json",)
POS, TREC = ("pos/train.conll", "pos/test.conll"), ("trec/train.tsv", "trec/test.tsv")

distilgpt2 = partial(tasks.generation, "distilbert/distilgpt2", tasks.CAUSAL, data.read_e2e)
smollm2 = partial(tasks.generation, "HuggingFaceTB/SmolLM2-135M", tasks.CAUSAL)
flan_t5 = partial(tasks.generation, "google/flan-t5-small", tasks.SEQ2SEQ, data.read_e2e)
tagging = partial(tasks.labelling, tasks.tagged_words)
questions = partial(tasks.labelling, tasks.questions)
instructions = partial(smollm2, data.read_instructions, models.all_linear)
#: On the output projections of attention and of the MLPs, in GPT-2 and in BERT.
rotations = partial(models.rotations, layers=["c_proj"], block_size=64)
bert_rotations = partial(models.rotations, layers=["output.dense"])

ENTRIES = {
    "e2e_linear": Entry(partial(distilgpt2, models.all_linear), E2E, (5e-4, 1e-3, 1e-3, 3e-5)),
    "e2e_rotations": Entry(partial(distilgpt2, rotations), E2E, (0.03, 0.1, 0.03, 1e-3)),
    "e2e_lora": Entry(partial(distilgpt2, models.lora), E2E, (5e-3, 3e-2, 3e-2, 1e-3)),
    "pos": Entry(partial(tagging, models.all_linear), POS, (1e-3, 3e-3, 3e-3, 1e-4), batch=16),
    "pos_rotated": Entry(partial(tagging, bert_rotations), POS, (0.03, 0.1, 0.03, 1e-3), batch=16),
    "trec": Entry(partial(questions, models.all_linear), TREC, (3e-4, 1e-3, 1e-3, 1e-4), batch=16),
    "trec_rotated": Entry(
        partial(questions, bert_rotations), TREC, (0.01, 0.03, 0.03, 1e-3), batch=16
    ),
    "instructions": Entry(instructions, INSTRUCTIONS, (3e-4, 1e-3, 1e-3, 3e-5), steps=40),
    "e2e_t5": Entry(partial(flan_t5, models.all_linear), E2E, (1e-3, 3e-3, 3e-3, 1e-4)),
}


def studies(options: Options) -> Iterator[Study]:
    for name, entry in ENTRIES.items():
        steps, size = options.steps or entry.steps, options.batch or entry.batch
        files = tuple(options.data / file for file in entry.files)
        # An encoder has no head over its vocabulary, so cutting it would save nothing.
        cut = {"vocabulary": options.vocabulary} if entry.build.func is tasks.generation else {}
        build = partial(entry.build, files=files, size=size, **cut)
        setting = settings_of(steps=steps, batch=size, **cut)
        rates = {"layerwise": None} | dict(zip(PEERS, entry.first_rates, strict=True))
        measure = partial(measure_training, build, threads=options.threads, unit="steps")
        for method, rate in (rates | {"unguided": None}).items():
            is_plotted = name == plot.PLOTTED_TASK and method in plot.PLOTTED_METHODS
            yield Study(
                Run("language", name, method, steps, rate=rate, setting=setting),
                options.seeds or SEEDS,
                partial(measure, checkpoints=CHECKPOINTS if is_plotted else ()),
                prepare=partial(prepare_task, build),
                needs=files,
            )


NOTE = (
    "Every method takes the same batches and steps. With `vocabulary=used`, a model keeps only the "
    "tokens of the task's data, which lowers both the losses and the cost of the head."
)
LANGUAGE = Suite(
    "language", "Language models", studies, NOTE, training_columns("adam"), plot.figure
)
