"""The training loop: spending a budget on shuffled batches, and logging the curves."""

import itertools
import random
import sys
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal

from torch import Tensor
from tqdm import tqdm

from torch_slba.monitor import TensorBoardMonitor, open_writer
from torch_slba.optimizers.base import LieBracketOptimizer
from torch_slba.text.best import Best
from torch_slba.text.escaping import note, say

#: The held-out loss is measured at the start, and after each of this many parts of the run.
CURVE_PARTS = 10


@dataclass(frozen=True)
class Plan:
    """What to train on, and for how long."""

    #: Each is a tuple that begins with its tokens.
    examples: list
    #: Prepares a batch of them, and returns its closure, which a step calls many times.
    closure_for: Callable[[list], Callable[[], Tensor]]
    #: The held-out examples whose loss chooses the weights to keep.
    watched: list
    #: The figures of some examples by name, with "loss" among them.
    measure: Callable[[list], dict[str, float]]
    budget: int
    #: The optimizer's counter that the budget is for.
    unit: Literal["steps", "evaluations"]
    batch_size: int
    seed: int


def train(
    optimizer: LieBracketOptimizer,
    plan: Plan,
    log_dir: Path | None,
    best: Best,
    after_step: Callable[[], None] = lambda: None,
) -> None:
    """Spend the budget while `lr` falls linearly to zero, and note the best weights.

    The optimizer's counters alone decide the next batch and rate, so its state resumes a run.
    """
    budget, spent = plan.budget, getattr(optimizer, plan.unit)
    batches = endless_batches(plan.examples, plan.batch_size, random.Random(plan.seed))
    with ExitStack() as stack:
        writer = None
        if log_dir:
            writer, close = open_writer(log_dir, "--log-dir")
            stack.callback(close)
            stack.enter_context(TensorBoardMonitor(optimizer, writer or log_dir))
        progress = stack.enter_context(
            tqdm(
                total=budget,
                initial=spent,
                unit="step" if plan.unit == "steps" else " passes",
                mininterval=0.1 if sys.stderr.isatty() else 30,
            )
        )
        # A small file can overfit within one part, so each pass over it is checked too.
        period = max(len(plan.examples), len(plan.watched), plan.batch_size) // plan.batch_size
        for batch in itertools.islice(batches, optimizer.steps, None):
            is_over = spent + spent / max(1, optimizer.steps) > budget
            part = CURVE_PARTS * spent // budget
            waited, checked_part = optimizer.steps - best.checked[0], best.checked[1]
            if waited and (is_over or part > checked_part or waited >= period):
                check_held_out(optimizer, plan, best, part, writer)
            if is_over:
                break
            for group in optimizer.param_groups:
                group["lr"] = group.setdefault("initial_lr", group["lr"]) * (1 - spent / budget)
            loss = optimizer.step(plan.closure_for(batch))
            spent = getattr(optimizer, plan.unit)
            progress.set_postfix(loss=f"{loss:.3f}", refresh=False)
            progress.update(spent - progress.n)
            after_step()
        # What is left would not pay for a step.
        progress.total = progress.n


def check_held_out(
    optimizer: LieBracketOptimizer, plan: Plan, best: Best, part: int, writer: Any
) -> None:
    figures = plan.measure(plan.watched)
    best.offer(figures["loss"], optimizer.steps, part, optimizer._all_parameters())
    if writer is not None:
        for name, value in figures.items():
            writer.add_scalar(f"held_out/{name}", value, optimizer.steps)


def keep_best(optimizer: LieBracketOptimizer, plan: Plan, best: Best) -> None:
    best.write_to(optimizer._all_parameters())
    say(
        f"Kept the weights of step {best.steps:,}, which had the best held-out loss: "
        f"{best.loss:.3f} on {len(plan.watched):,} examples. Since that figure chose them, it is "
        "a little better than new data will give."
    )


def warn_unless_lower(name: str, before: float, after: float) -> None:
    if not after < before:
        note(
            f"warning: training did not lower the loss on {name!r}. Check how the file was read. "
            "Then try more examples, a longer run or a lower --lr."
        )


def some_of(examples: list, most: int) -> list:
    """The same few examples every time, so that a curve costs little beside the training."""
    return random.Random(0).sample(examples, min(most, len(examples)))


def endless_batches(examples: list, size: int, generator: random.Random) -> Iterator[list]:
    """Shuffled batches, each of texts of similar length so that little of it is padding."""
    while True:
        order = generator.sample(examples, len(examples))
        # A short last batch would give a noisier step than the rest.
        del order[max(size, len(order) - len(order) % size) :]
        for start in range(0, len(order), 8 * size):
            pool = sorted(order[start : start + 8 * size], key=lambda example: len(example[0]))
            batches = [pool[first : first + size] for first in range(0, len(pool), size)]
            yield from generator.sample(batches, len(batches))
