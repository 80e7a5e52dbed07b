"""Measure what fine-tuning with rotations costs in memory and in time. Prints Markdown tables.

    python examples/finetuning_cost.py

Each figure comes from a fresh process, on the CPU. Run it on an otherwise idle Linux or macOS.
"""

import argparse
import multiprocessing
import os
import re
import resource
import statistics
import sys
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from unittest import mock

ATTENTION = r".*\.attn\.(c_attn|c_proj)"
# The layers of the text example, and the most that one would rotate.
OVERHEAD_TARGETS = {
    "query and value, last two layers": r".*\.[45]\.attention\.self\.(query|value)",
    "query and value, all layers": ["query", "value"],
    "every linear layer": "all-linear",
}
INFERENCE = "Inference"
ZEROTH_ORDER = "AdaptiveSLBA, rotations on every attention layer"
BACKPROPAGATION = "Backpropagation to the attention weights, SGD"
# glibc keeps a varying share of freed tensors, hundreds of MiB here. This makes it return them all.
RETURN_FREED_MEMORY = {"MALLOC_MMAP_THRESHOLD_": "131072"}


def load(name: str, batch_size: int, length: int):
    """A model without its head, and a loss on one random batch."""
    # Imported here because a child starts with its parent's peak memory, which must stay small.
    import torch
    from transformers import AutoModel
    from transformers.utils import logging

    logging.disable_progress_bar()
    torch.manual_seed(0)
    model = AutoModel.from_pretrained(name).eval().requires_grad_(False)
    model.config.use_cache = False
    tokens = torch.randint(model.config.vocab_size, (batch_size, length))
    return model, lambda: model(tokens).last_hidden_state[..., 0].square().mean()


def peak_memory(method: str, steps: int, options: argparse.Namespace) -> tuple[float, int]:
    """The peak resident memory of the whole process in MiB, and the forward passes made."""
    import torch

    model, loss = load(options.memory_model, options.memory_batch, options.memory_length)
    passes = steps
    if method == ZEROTH_ORDER:
        from torch_slba import AdaptiveSLBA, add_rotations

        optimizer = AdaptiveSLBA(add_rotations(model, ATTENTION))
        for _ in range(steps):
            optimizer.step(loss)
        passes = optimizer.evaluations
    elif method == BACKPROPAGATION:
        weights = [
            module.weight.requires_grad_()
            for name, module in model.named_modules()
            if re.fullmatch(ATTENTION, name)
        ]
        optimizer = torch.optim.SGD(weights, lr=1e-5)
        for _ in range(steps):
            optimizer.zero_grad()
            loss().backward()
            optimizer.step()
    else:
        with torch.no_grad():
            for _ in range(steps):
                loss()
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return peak / (2**20 if sys.platform == "darwin" else 2**10), passes


def step_times(targets: str | list[str], options: argparse.Namespace) -> list[float]:
    """Medians: a plain forward pass, a rotated one, a step, and the share outside the closure."""
    import torch

    from torch_slba import AdaptiveSLBA
    from torch_slba.rotations import add_rotations

    model, loss = load(options.time_model, options.time_batch, options.time_length)

    def timed(durations: list[float]) -> torch.Tensor:
        start = time.perf_counter()
        value = loss()
        durations.append(time.perf_counter() - start)
        return value

    plain: list[float] = []
    with torch.no_grad():
        for _ in range(options.time_steps + 1):
            timed(plain)
    optimizer = AdaptiveSLBA(add_rotations(model, targets))
    rows = []
    for _ in range(options.time_steps + 1):
        calls: list[float] = []
        start = time.perf_counter()
        optimizer.step(partial(timed, calls))
        step = time.perf_counter() - start
        rows.append((statistics.median(calls), step, 1 - sum(calls) / step))
    # The first of each warms up.
    return [statistics.median(column[1:]) for column in (plain, *zip(*rows, strict=True))]


def in_fresh_process(function: Callable, *arguments):
    with ProcessPoolExecutor(1, mp_context=multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def compare_peaks(options: argparse.Namespace) -> dict[str, float]:
    """One process for each method."""
    ours, passes = in_fresh_process(peak_memory, ZEROTH_ORDER, options.memory_steps, options)
    # The allocator's peak creeps up from pass to pass, so inference makes just as many.
    inference, _ = in_fresh_process(peak_memory, INFERENCE, passes, options)
    backward, _ = in_fresh_process(peak_memory, BACKPROPAGATION, options.memory_steps, options)
    return {INFERENCE: inference, ZEROTH_ORDER: ours, BACKPROPAGATION: backward}


def print_memory(options: argparse.Namespace) -> None:
    print(f"{options.memory_model}, batch {options.memory_batch} × {options.memory_length}\n")
    runs = [compare_peaks(options) for _ in range(options.memory_repeats)]
    medians = {method: statistics.median(run[method] for run in runs) for method in runs[0]}
    with mock.patch.dict(os.environ, RETURN_FREED_MEMORY):
        in_use = compare_peaks(options)
    print("| Method | Peak (MiB) | Against inference | Peak in use (MiB) | Against inference |")
    print("|---|---|---|---|---|")
    for method, median in medians.items():
        peaks = [run[method] for run in runs]
        print(
            f"| {method} | {median:,.0f} ({min(peaks):,.0f} to {max(peaks):,.0f}) "
            f"| {median / medians[INFERENCE]:.2f}× "
            f"| {in_use[method]:,.0f} | {in_use[method] / in_use[INFERENCE]:.2f}× |"
        )
    print(flush=True)


def print_time(options: argparse.Namespace) -> None:
    print(f"{options.time_model}, batch {options.time_batch} × {options.time_length}\n")
    print("| Rotations on | Plain forward (ms) | Rotated forward (ms) | Step (ms) | Optimizer |")
    print("|---|---|---|---|---|")
    for name, targets in OVERHEAD_TARGETS.items():
        *seconds, share = in_fresh_process(step_times, targets, options)
        times = " | ".join(f"{1000 * value:,.1f}" for value in seconds)
        print(f"| {name} | {times} | {share:.1%} |", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    add = parser.add_argument
    add("--only", choices=["memory", "time"])
    add("--memory-model", default="openai-community/gpt2", help="a model of GPT-2's family")
    add("--memory-batch", type=int, default=8)
    add("--memory-length", type=int, default=256)
    add("--memory-steps", type=int, default=1)
    add("--memory-repeats", type=int, default=5, help="processes for each method")
    add("--time-model", default="sentence-transformers/all-MiniLM-L6-v2", help="a 6-layer BERT")
    add("--time-batch", type=int, default=16)
    add("--time-length", type=int, default=16)
    add("--time-steps", type=int, default=15)
    options = parser.parse_args()
    if options.only != "time":
        print_memory(options)
    if options.only != "memory":
        print_time(options)


if __name__ == "__main__":
    main()
