"""Spending a budget of forward passes on shuffled batches."""

import argparse
import itertools
import random
import sys
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from functools import partial
from pathlib import Path

from torch import Tensor, nn
from tqdm import tqdm

from torch_slba.monitor import TensorBoardMonitor
from torch_slba.optimizers.base import LieBracketOptimizer
from torch_slba.text.layers import computed_once
from torch_slba.text.task import Encoded


def train(
    optimizer: LieBracketOptimizer,
    loss_of: Callable[[Encoded], Tensor],
    examples: Encoded,
    layers_below: list[nn.Module],
    options: argparse.Namespace,
    log_dir: Path | None,
    after_step: Callable[[], None] = lambda: None,
) -> None:
    """Spend the budget while `lr` falls linearly to zero.

    The optimizer's counters alone decide the next batch and rate, so its state resumes a run.
    """
    budget = options.evaluations
    batches = endless_batches(examples, options.batch_size, random.Random(options.seed))
    with ExitStack() as stack:
        if log_dir:
            stack.enter_context(TensorBoardMonitor(optimizer, log_dir))
        progress = stack.enter_context(
            tqdm(
                total=budget,
                initial=optimizer.evaluations,
                unit=" passes",
                mininterval=0.1 if sys.stderr.isatty() else 30,
            )
        )
        for batch in itertools.islice(batches, optimizer.steps, None):
            spent = optimizer.evaluations
            if spent + spent / max(1, optimizer.steps) > budget:
                break
            for group in optimizer.param_groups:
                group["lr"] = group.setdefault("initial_lr", group["lr"]) * (1 - spent / budget)
            with computed_once(layers_below):
                loss = optimizer.step(partial(loss_of, batch))
            progress.set_postfix(loss=f"{loss:.3f}", refresh=False)
            progress.update(optimizer.evaluations - spent)
            after_step()
        # What is left would not pay for a step.
        progress.total = progress.n


def endless_batches(examples: Encoded, size: int, generator: random.Random) -> Iterator[Encoded]:
    """Shuffled batches, each of texts of similar length so that little of it is padding."""
    while True:
        order = generator.sample(examples, len(examples))
        # A short last batch would give a noisier step than the rest.
        del order[max(size, len(order) - len(order) % size) :]
        for start in range(0, len(order), 8 * size):
            pool = sorted(order[start : start + 8 * size], key=lambda example: len(example[0]))
            batches = [pool[first : first + size] for first in range(0, len(pool), size)]
            yield from generator.sample(batches, len(batches))
