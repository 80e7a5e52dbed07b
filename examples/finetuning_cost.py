"""Measure what fine-tuning costs in memory, in time and in precision. Prints Markdown tables.

    python examples/finetuning_cost.py

Each figure of memory or time comes from a fresh process, on the CPU. Run it on an otherwise idle
Linux or macOS.
"""

import argparse
import importlib
import multiprocessing
import os
import resource
import statistics
import sys
import time
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from importlib.util import find_spec
from itertools import islice
from typing import NamedTuple
from unittest import mock

import cost_cases
import torch
from cost_cases import Losses, Way
from torch import Tensor, nn
from torch.nn.functional import cross_entropy

import torch_slba

Build = Callable[[], tuple[nn.Module, Losses]]

INFERENCE = "Inference"
# glibc keeps a varying share of freed tensors, hundreds of MiB here. This makes it return them all.
RETURN_FREED_MEMORY = {"MALLOC_MMAP_THRESHOLD_": "131072"}
HAS_PEFT = find_spec("peft") is not None


class Peak(NamedTuple):
    #: The peak resident memory of the whole process.
    mib: float
    weights_mib: float
    passes: int


def peak_memory(build: Build, way: Way | None, steps: int) -> Peak:
    """Without a ``way`` to train, each step is a pass of inference."""
    # Every process holds the same libraries and all the weights, which a file may map lazily.
    torch.optim.SGD([torch.zeros(1)]).step()
    if HAS_PEFT:
        importlib.import_module("peft")
    model, losses = build()
    for weight in model.parameters():
        weight.max()
    weights_mib = sum(weight.nbytes for weight in model.parameters()) / 2**20
    passes = 0

    def counted() -> Tensor:
        nonlocal passes
        passes += 1
        return losses()

    step = way.stepper(model) if way else torch.no_grad()(lambda closure: closure())
    for _ in range(steps):
        step(counted)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return Peak(peak / (2**20 if sys.platform == "darwin" else 2**10), weights_mib, passes)


def step_times(build: Build, way: Way, steps: int) -> tuple[float, float, float]:
    """Means: the seconds of a pass outside any step, the seconds of a step, and its passes."""
    model, losses = build()
    step = way.stepper(model)
    counted = mock.Mock(side_effect=losses)
    rows = []
    for _ in range(steps + 1):
        counted.reset_mock()
        # The main thread's processor time is the wall time of an idle machine.
        start = time.thread_time()
        with torch.no_grad():
            losses(), losses()
        middle = time.thread_time()
        step(counted)
        rows.append(((middle - start) / 2, time.thread_time() - middle, counted.call_count))
    # The first warms up.
    return tuple(map(statistics.fmean, zip(*rows[1:], strict=True)))


def digits_loss(pretrained: bool, dtype: torch.dtype, seed: int, steps: int) -> float:
    """The held-out loss after all weights of a small network have learnt the turned digits."""
    # Only this table needs scikit-learn.
    from digits_task import evaluate, load_split, pretrained_network

    training, held_out = load_split(degrees=30)
    torch.manual_seed(seed)
    model = nn.Sequential(nn.Linear(64, 64), nn.ReLU(), nn.Linear(64, 10))
    model = (pretrained_network() if pretrained else model).to(dtype)
    optimizer = torch_slba.LayerwiseSLBA(model, seed=seed)
    schedule = torch.optim.lr_scheduler.LinearLR(optimizer, 1, 0, steps)

    def losses(images: Tensor, labels: Tensor) -> Tensor:
        return cross_entropy(model(images.to(dtype)).float(), labels, reduction="none")

    for batch in islice(training.batches(64, seed), steps):
        optimizer.step(partial(losses, *batch))
        schedule.step()
    return evaluate(model.float(), held_out)[0]


def in_fresh_process(function: Callable, *arguments):
    with ProcessPoolExecutor(1, mp_context=multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def compare_peaks(build: Build, ways: dict[str, Way], steps: int) -> dict[str, Peak]:
    """One process for each way to train, and one for inference."""
    peaks = {name: in_fresh_process(peak_memory, build, way, steps) for name, way in ways.items()}
    # The allocator's peak rises from pass to pass, so inference makes just as many.
    passes = max((peak.passes for peak in peaks.values()), default=steps)
    return {INFERENCE: in_fresh_process(peak_memory, build, None, passes)} | peaks


def peaks_in_use(build: Build, ways: dict[str, Way], steps: int) -> dict[str, Peak]:
    """Freed memory is returned, so that further passes would add nothing to inference's peak."""
    with mock.patch.dict(os.environ, RETURN_FREED_MEMORY):
        cases = {INFERENCE: None} | ways
        return {name: in_fresh_process(peak_memory, build, cases[name], steps) for name in cases}


def selected(ways: dict[str, Way], options: argparse.Namespace) -> dict[str, Way]:
    return {
        name: way
        for name, way in ways.items()
        if any(part.lower() in name.lower() for part in options.ways)
        and (HAS_PEFT or way.unfreeze is not cost_cases.lora)
    }


def print_table(title: str, header: Sequence[str], rows: Iterable[Sequence[str]]) -> None:
    lines = (f"| {' | '.join(cells)} |" for cells in (header, ["---"] * len(header), *rows))
    print(title, "\n".join(lines), sep="\n\n", end="\n\n", flush=True)


def with_range(sample: Sequence[float], form: str) -> str:
    middle, low, high = (f"{pick(sample):{form}}" for pick in (statistics.median, min, max))
    return middle if low == high else f"{middle} ({low} to {high})"


def print_memory(options: argparse.Namespace) -> None:
    model, batch, length = options.memory_model, options.memory_batch, options.memory_length
    build = partial(cost_cases.transformer, model, batch, length, options.memory_head)
    case = build, selected(cost_cases.GPT2_WAYS, options), options.memory_steps
    columns = {
        "Peak (MiB)": [compare_peaks(*case) for _ in range(options.memory_repeats)],
        "Peak in use (MiB)": [peaks_in_use(*case)],
    }
    header, rows = ["Method"], {}
    for title, runs in columns.items():
        if runs:
            header += [title, "Against inference"]
            peaks = {name: [run[name].mib for run in runs] for name in runs[0]}
            for name, sample in peaks.items():
                ratio = statistics.median(sample) / statistics.median(peaks[INFERENCE])
                rows.setdefault(name, [name]).extend([with_range(sample, ",.0f"), f"{ratio:.2f}×"])
    print_table(f"{model}, batch {batch} × {length}", header, rows.values())


def print_stack(options: argparse.Namespace) -> None:
    sizes = options.stack_width, options.stack_depth, options.stack_batch
    ways, rows = selected(cost_cases.STACK_WAYS, options), []
    for dtype in ("float32", "bfloat16"):
        build = partial(cost_cases.stack, *sizes, getattr(torch, dtype))
        peaks = peaks_in_use(build, ways, options.stack_steps)
        inference = peaks.pop(INFERENCE)
        for name, peak in peaks.items():
            extra = peak.mib - inference.mib
            size = f"{peak.weights_mib:,.0f} MiB of {dtype}"
            rows.append([name, size, f"{extra:,.0f}", f"{extra / peak.weights_mib:.0%}"])
    header = ["Method", "Weights", "Above inference (MiB)", "Share of the weights"]
    print_table("Width {}, {} layers, batch {}".format(*sizes), header, rows)


def print_time(options: argparse.Namespace) -> None:
    model, batch, length = options.time_model, options.time_batch, options.time_length
    build, rows = partial(cost_cases.transformer, model, batch, length, False), []
    for name, way in selected(cost_cases.BERT_WAYS, options).items():
        forward, step, passes = in_fresh_process(step_times, build, way, options.time_steps)
        # Hooks work inside the closure, so the time outside it would be too little.
        share = 1 - passes * forward / step
        rows.append(
            [name, f"{1e3 * forward:.1f}", f"{passes:.1f}", f"{1e3 * step:.0f}", f"{share:.0%}"]
        )
    header = ["Method", "Pass (ms)", "Passes a step", "Step (ms)", "Optimizer's share"]
    print_table(f"{model}, batch {batch} × {length}", header, rows)


def print_precision(options: argparse.Namespace) -> None:
    steps, dtypes, rows = options.precision_steps, ("float32", "bfloat16", "float16"), []
    for start, pretrained in {"Random": False, "Trained on upright digits": True}.items():
        rows.append([start])
        for dtype in dtypes:
            losses = [digits_loss(pretrained, getattr(torch, dtype), n, steps) for n in range(3)]
            rows[-1].append(with_range(losses, ".3f"))
    print_table(f"LayerwiseSLBA's held-out loss after {steps} steps", ["Start", *dtypes], rows)


# A child starts with its parent's peak memory, so what runs in this process comes last.
TABLES = {
    "memory": print_memory,
    "stack": print_stack,
    "time": print_time,
    "precision": print_precision,
}


def main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    add = parser.add_argument
    add("--only", choices=TABLES)
    add("--ways", nargs="+", default=[""], metavar="TEXT", help="only rows with any of these")
    add("--memory-model", default="openai-community/gpt2", help="a model of GPT-2's family")
    add("--memory-head", action="store_true", help="keep its head, and use the next-token loss")
    add("--memory-batch", type=int, default=8)
    add("--memory-length", type=int, default=256)
    add("--memory-steps", type=int, default=2, help="optimizers hold state from the second on")
    add("--memory-repeats", type=int, default=5, help='processes for "Peak"; 0 leaves it out')
    add("--stack-width", type=int, default=2048)
    add("--stack-depth", type=int, default=16)
    add("--stack-batch", type=int, default=8)
    add("--stack-steps", type=int, default=3)
    add("--time-model", default="sentence-transformers/all-MiniLM-L6-v2", help="a BERT")
    add("--time-batch", type=int, default=16)
    add("--time-length", type=int, default=16)
    add("--time-steps", type=int, default=15)
    add("--precision-steps", type=int, default=100)
    options = parser.parse_args(arguments)
    if not HAS_PEFT and options.only in (None, "memory"):
        print("Leaving out LoRA, which needs: pip install peft\n")
    for name, print_one in TABLES.items():
        if options.only in (None, name):
            print_one(options)


if __name__ == "__main__":
    main()
