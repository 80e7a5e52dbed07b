"""Measure what fine-tuning with rotations costs in memory and in time. Prints Markdown tables.

    python examples/finetuning_cost.py

Each figure comes from a fresh process, on the CPU. Run it on an otherwise idle Linux or macOS.
"""

import argparse
import multiprocessing
import re
import resource
import statistics
import sys
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import partial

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


def peak_memory(method: str, options: argparse.Namespace) -> float:
    """The peak resident memory of the whole process, in MiB."""
    import torch

    model, loss = load(options.memory_model, options.memory_batch, options.memory_length)
    if method == ZEROTH_ORDER:
        from torch_slba import AdaptiveSLBA
        from torch_slba.rotations import add_rotations

        optimizer = AdaptiveSLBA(add_rotations(model, ATTENTION))
        for _ in range(options.memory_steps):
            optimizer.step(loss)
    elif method == BACKPROPAGATION:
        weights = [
            module.weight.requires_grad_()
            for name, module in model.named_modules()
            if re.fullmatch(ATTENTION, name)
        ]
        optimizer = torch.optim.SGD(weights, lr=1e-5)
        for _ in range(options.memory_steps):
            optimizer.zero_grad()
            loss().backward()
            optimizer.step()
    else:
        with torch.no_grad():
            # The allocator's peak takes a few passes to settle, and one step makes about ten.
            for _ in range(3 * options.memory_steps):
                loss()
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return peak / (2**20 if sys.platform == "darwin" else 2**10)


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


def print_memory(options: argparse.Namespace) -> None:
    print(f"{options.memory_model}, batch {options.memory_batch} × {options.memory_length}\n")
    print("| Method | Peak memory (MiB) | Against inference |\n|---|---|---|")
    peaks = {}
    for method in (INFERENCE, ZEROTH_ORDER, BACKPROPAGATION):
        peak = peaks[method] = in_fresh_process(peak_memory, method, options)
        print(f"| {method} | {peak:,.0f} | {peak / peaks[INFERENCE]:.2f}× |", flush=True)
    print()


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
