"""The guided step's cost in passes of inference, and what it learns in a given time."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from itertools import cycle, islice
from pathlib import Path

import torch
from torch import Tensor, nn

from ..isolation import PeakMemory, resident_mib
from ..language import data, models, tasks
from ..language.suite import ENTRIES, PEERS
from ..methods.finetune import METHODS
from ..problems.base import Task
from ..report.columns import derived, measured, multiple
from ..store import Result, Run, settings_of
from ..study import Study
from ..suite import Options, Suite
from ..training import Build, clock, measure_training, prepare_task
from .cases import checkpointed_lora
from .suites import in_new_interpreter

SMOLLM2, LLAMA_WRITERS = "HuggingFaceTB/SmolLM2-135M", r".*(o_proj|down_proj)"
LABELLERS = {"trec": tasks.questions, "pos": tasks.tagged_words}
train_writers = partial(models.all_linear, layers=r".*\.output\.dense")
#: Adam's rate does not change its cost.
RATE = 1e-4
RACE_SECONDS, RACE_CHECKPOINTS = 20, (0.25, 0.5)


def long_texts(
    name: str, file: Path, shape: tuple[int, int], unfreeze: Callable, seed: int
) -> Task:
    """A language model with an adapter on its writers reads SST-2's sentences, run together."""
    model, tokenizer = models.load.__wrapped__(name, tasks.CAUSAL)
    torch.manual_seed(seed)
    unfreeze(model, LLAMA_WRITERS)
    text = " ".join(text for text, _ in data.read_labelled(file, ["0", "1"])[:1000])
    tokens = torch.tensor(tokenizer(text).input_ids).unfold(0, shape[1] + 1, shape[1])

    def losses(batch: Tensor) -> Tensor:
        logits = model(batch[:, :-1], use_cache=False).logits.flatten(0, 1)
        each = nn.functional.cross_entropy(logits, batch[:, 1:].flatten(), reduction="none")
        return each.view(len(batch), -1)

    return Task(model, cycle(partial(losses, batch) for batch in tokens.split(shape[0])))


def passes_of_steps(build: Build, threads: int, run: Run, period: int = 1) -> Result:
    """Each step is timed beside a pass of inference on its batch, so drift cancels.

    If all batches have one shape, a pass may serve for a ``period`` of steps.
    """
    torch.set_num_threads(threads)
    task, seconds = build(run.seed), []
    step = METHODS[run.method](task, run.seed, None if run.method == "layerwise" else RATE)[1]
    for index, closure in enumerate(islice(task.closures, run.budget)):
        # The very first pass warms up.
        for _ in range((index % period == 0) + (index == 0)):
            start = clock()
            torch.no_grad(closure)()
            inference = clock() - start
        start = clock()
        step(closure)
        seconds.append((inference, clock() - start))

    def ratio(chosen: slice) -> float:
        passes, steps = torch.tensor(seconds)[chosen].sum(0)
        return float(steps / passes)

    spans = {"first": slice(1), "early": slice(1, 9), "mean": slice(None)}
    return {name: ratio(span) for name, span in spans.items()} | {"pass_seconds": seconds[0][0]}


def peak_above_imports(build: Build, method: str) -> Result:
    """Over two steps, of which the second has a trial. Linux only."""
    import peft  # noqa: F401
    from transformers import LlamaForCausalLM  # noqa: F401

    torch.optim.SGD([torch.zeros(1)]).step()
    imports, task = resident_mib()["VmRSS"], build(0)
    # This forgets the peak of loading the model.
    PeakMemory()
    if method == "inference":
        torch.no_grad(next(task.closures))()
    else:
        step = METHODS["layerwise" if method == "layerwise" else "adam"](task, 0, RATE)[1]
        for closure in islice(task.closures, 2):
            step(closure)
    return {"mib": resident_mib()["VmHWM"] - imports}


def labeller(name: str, unfreeze: Callable, options: Options) -> tuple[Build, tuple[Path, ...]]:
    files, size = tuple(options.data / file for file in ENTRIES[name].files), options.batch or 16
    return partial(tasks.labelling, LABELLERS[name], unfreeze, files=files, size=size), files


def costs(options: Options) -> Iterator[Study]:
    def timed(name: str, method: str, steps: int, build: Build, files: tuple, period=1) -> Study:
        run = Run("guided_cost", name, method, options.steps or steps, setting=setting)
        measure = partial(passes_of_steps, build, options.threads, period=period)
        return Study(run, 1, measure, alone=True, needs=files)

    setting = settings_of(batch=options.batch, length=options.length, model=options.model)
    for name in LABELLERS:
        for method, steps in (("layerwise", 100), ("adam", 9)):
            yield timed(name, method, steps, *labeller(name, train_writers, options))
    file, shape = options.data / "sst2/train.tsv", (options.batch or 4, options.length or 192)
    build = partial(long_texts, options.model or SMOLLM2, file, shape)
    yield timed("lora", "layerwise", 9, partial(build, models.lora), (file,), period=5)
    for method in ("inference", "layerwise", "checkpointed_lora"):
        unfreeze = checkpointed_lora if method == "checkpointed_lora" else models.lora
        call = partial(peak_above_imports, partial(build, unfreeze), method)
        run = Run("guided_cost", "lora_memory", method, 2, setting=setting)
        yield Study(run, 1, partial(in_new_interpreter, call, options.threads), needs=(file,))


def race(build: Build, rate: float | None, threads: int, run: Run) -> Result:
    return measure_training(build, replace(run, rate=rate), threads, RACE_CHECKPOINTS, "seconds")


def races(options: Options) -> Iterator[Study]:
    """We train the writers, as docs/language_models.md advises, and Adam every linear layer."""
    for name in LABELLERS:
        rates = dict(zip(PEERS, ENTRIES[name].first_rates, strict=True))
        for method in ("layerwise", "adam", "last_layer"):
            unfreeze = train_writers if method == "layerwise" else models.all_linear
            build, files = labeller(name, unfreeze, options)
            setting = settings_of(batch=options.batch)
            yield Study(
                Run("race", name, method, RACE_SECONDS, setting=setting),
                options.seeds or 1,
                partial(race, build, rates.get(method), options.threads),
                alone=True,
                prepare=partial(prepare_task, build),
                needs=files,
            )


COST_NOTE = "Times are in passes of inference on the same batches, and memory is above the imports."
COST_COLUMNS = {
    "First step": measured("first"),
    "Steps 2 to 9": measured("early"),
    "All steps": measured("mean"),
    "Peak (MiB)": measured("mib"),
    "Against inference": multiple("mib", "inference"),
}
RACE_NOTE = (
    f"Each method has {RACE_SECONDS} seconds, over which its rate falls to zero. Adam's rates are "
    "those at which the language suite begins its search."
)
RACE_COLUMNS = {
    f"Loss at {share * RACE_SECONDS:g} s": derived(lambda run, k=k: run["history"][k][2])
    for k, share in enumerate((*RACE_CHECKPOINTS, 1), 1)
} | {"Accuracy, %": measured("accuracy", 100), "Steps": measured("steps")}
GUIDED_COST = (
    Suite("guided_cost", "The guided step's cost", costs, COST_NOTE, COST_COLUMNS),
    Suite("race", "Learning against time", races, RACE_NOTE, RACE_COLUMNS),
)
