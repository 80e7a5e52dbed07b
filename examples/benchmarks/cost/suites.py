"""Four suites: GPT-2's memory, the optimizer's own memory, the time of a step, and precision."""

import multiprocessing
import os
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from importlib.util import find_spec
from itertools import product
from unittest import mock

import torch

from ..methods.finetune import METHODS, Method
from ..problems import digits
from ..report.columns import against, derived, measured, median, multiple
from ..store import Result, Run, settings_of
from ..study import Outcome, Study
from ..suite import Options, Suite
from ..training import measure_training
from . import cases
from .measure import Build, peak_memory, step_times

GPT2, BERT = "openai-community/gpt2", "sentence-transformers/all-MiniLM-L6-v2"
DTYPES = ("float32", "bfloat16", "float16")
# glibc keeps a varying share of freed tensors, hundreds of MiB here. This makes it return them all.
RETURN_FREED_MEMORY = {"MALLOC_MMAP_THRESHOLD_": "131072"}


def in_new_interpreter(call: Callable[[], Result], threads: int, run: Run) -> Result:
    """A fork would hold the libraries of every other suite."""
    environment = dict.fromkeys(("OMP_NUM_THREADS", "MKL_NUM_THREADS"), str(threads))
    environment |= {} if run.suite in ("time", "accelerator") else RETURN_FREED_MEMORY
    spawn = multiprocessing.get_context("spawn")
    with mock.patch.dict(os.environ, environment), ProcessPoolExecutor(1, spawn) as pool:
        return pool.submit(call).result()


def each_way(
    run: partial[Run], build: Build, ways: dict, steps: int, options: Options, **sizes: object
) -> Iterator[Study]:
    measure = step_times if run.args[0] == "time" else peak_memory
    for method, way in ways.items():
        if "lora" not in method or find_spec("peft"):
            unguided = options.unguided and method.startswith("layerwise")
            call = partial(measure, build, way, options.steps or steps, unguided)
            setting = settings_of(**sizes) + ",unguided" * unguided
            first = run(method, options.steps or steps, setting=setting)
            yield Study(first, 1, partial(in_new_interpreter, call, options.threads), alone=True)


def memory(options: Options) -> Iterator[Study]:
    # Optimizers hold their state from the second step on.
    for name, head, batch in (("gpt2_with_head", True, 8), ("gpt2_without_head", False, 2)):
        batch, length = options.batch or batch, options.length or 256
        build = partial(cases.transformer, options.model or GPT2, batch, length, head)
        run, ways = partial(Run, "memory", name), {"inference": None} | cases.GPT2_WAYS
        sizes = {"batch": batch, "length": length, "model": options.model}
        yield from each_way(run, build, ways, 2, options, **sizes)


def stack(options: Options) -> Iterator[Study]:
    batch, ways = options.batch or 8, {"inference": None} | cases.STACK_WAYS
    width, depth = options.width or 2048, options.depth or 16
    sizes = {"batch": batch, "width": options.width, "depth": options.depth}
    for dtype in DTYPES[:2]:
        build = partial(cases.stack, width, depth, batch, getattr(torch, dtype))
        yield from each_way(partial(Run, "stack", dtype), build, ways, 3, options, **sizes)


def time(options: Options) -> Iterator[Study]:
    batch, length = options.batch or 16, options.length or 16
    run = partial(Run, "time", "minilm")
    build = partial(cases.transformer, options.model or BERT, batch, length, False)
    sizes = {"batch": batch, "length": length, "model": options.model}
    yield from each_way(run, build, cases.BERT_WAYS, 30, options, **sizes)


def measure_precision(dtype: str, method: Method, run: Run) -> Result:
    build = partial(digits.in_dtype, getattr(torch, dtype), run.problem == "pretrained")
    methods = {run.method: lambda task, _, rate: method(task, run.seed, rate)}
    return measure_training(build, run, unit="steps", methods=methods)


def precision(options: Options) -> Iterator[Study]:
    setting, steps = "unguided" * options.unguided, options.steps or 100
    for start, dtype in product(("random", "pretrained"), DTYPES):
        run = Run("precision", start, f"layerwise_{dtype}", steps, setting=setting)
        yield Study(run, 3, partial(measure_precision, dtype, METHODS[setting or "layerwise"]))


def extra_share(outcome: Outcome, inference: Outcome) -> float:
    return (median(outcome, "mib") - median(inference, "mib")) / median(outcome, "weights_mib")


def own_percentage(result: Result) -> float:
    """Hooks work inside the closure, so the time outside it would be too little."""
    return 100 * (1 - result["evaluations"] * result["pass_seconds"] / result["seconds"])


MEMORY_NOTE = "The peak of a whole process that returns freed memory. Adam and SGD backpropagate."
MEMORY = {
    "Peak in use (MiB)": measured("mib"),
    "Against inference": multiple("mib", "inference"),
    "Weights (MiB)": measured("weights_mib"),
    "Above inference, as a share of them": against("inference", extra_share, "{:.0%}"),
}
GPT2_NOTE = (
    f"{MEMORY_NOTE} `layerwise` and `adam` train all weights, and the others only attention. "
    "`lora` and `checkpointed_lora` use Adam."
)
TIME_NOTE = "`linear` is every linear layer, and the others train query and value."
TIME = {
    "Pass (ms)": measured("pass_seconds", 1e3),
    "Passes a step": measured("evaluations"),
    "Replays a step": measured("replays"),
    "Step (ms)": measured("seconds", 1e3),
    "Optimizer's share, %": derived(own_percentage),
}
PRECISION_NOTE = "All weights of a small network learn the turned digits, from two starts."
COST = (
    Suite("memory", "Memory on GPT-2", memory, GPT2_NOTE, MEMORY),
    Suite("stack", "Memory on wide layers", stack, MEMORY_NOTE, MEMORY),
    Suite("time", "The time of a step", time, TIME_NOTE, TIME),
    Suite("precision", "Half precision", precision, PRECISION_NOTE, {"Loss": measured("loss")}),
)
