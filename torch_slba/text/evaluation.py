"""Losses, predictions and the table of results, for any function from texts to logits."""

import argparse
from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor, nn
from tqdm import tqdm

from torch_slba.text.escaping import say
from torch_slba.text.task import Encoded, Task
from torch_slba.text.tokens import Tokens
from torch_slba.text.training import Plan, some_of, warn_unless_lower

Score = Callable[[Sequence[Tokens]], Tensor]
_WATCHED_TEXTS = 256


class Result(NamedTuple):
    loss: float
    accuracy: float


def batch_losses(score: Score, batch: Encoded) -> Tensor:
    """The cross-entropy of each text."""
    texts, labels = zip(*batch, strict=True)
    logits = score(texts)
    targets = torch.tensor(labels, device=logits.device)
    return nn.functional.cross_entropy(logits, targets, reduction="none")


@torch.no_grad()
def predict(score: Score, texts: Sequence[Tokens], batch_size: int) -> Tensor:
    """The logits of each text. Texts of similar length share a pass, to spare padding."""
    order = torch.tensor(list(map(len, texts))).argsort(stable=True)
    batches = tqdm(order.split(batch_size), unit=" batches", leave=False, disable=None, delay=1)
    logits = torch.cat([score([texts[row] for row in rows.tolist()]) for rows in batches])
    return logits[order.argsort()]


def evaluate(score: Score, sets: dict[str, Encoded], batch_size: int) -> dict[str, Result]:
    results = {}
    for name, examples in sets.items():
        texts, labels = zip(*examples, strict=True)
        logits = predict(score, texts, batch_size)
        targets = torch.tensor(labels, device=logits.device)
        accuracy = (logits.argmax(1) == targets).float().mean()
        results[name] = Result(nn.functional.cross_entropy(logits, targets).item(), accuracy.item())
    return results


def tuning_plan(
    task: Task, score: Score, loss_of: Callable[[Encoded], Tensor], options: argparse.Namespace
) -> Plan:
    """The first held-out set chooses the weights."""
    return Plan(
        examples=task.training,
        closure_for=lambda batch: partial(loss_of, batch),
        watched=some_of(next(iter(task.held_out.values())), _WATCHED_TEXTS),
        measure=lambda rows: evaluate(score, {"": rows}, options.batch_size)[""]._asdict(),
        budget=options.evaluations,
        unit="evaluations",
        batch_size=options.batch_size,
        seed=options.seed,
    )


def print_results(
    sets: dict[str, Encoded], before: dict[str, Result], after: dict[str, Result]
) -> None:
    print("| Held-out set | Texts | Loss before | Loss after | Accuracy before | Accuracy after |")
    print("|---|---|---|---|---|---|")
    for name, examples in sets.items():
        old, new = before[name], after[name]
        figures = f"{old.loss:.3f} | {new.loss:.3f} | {old.accuracy:.1%} | {new.accuracy:.1%}"
        say(f"| {name} | {len(examples):,} | {figures} |")
    for name in sets:
        warn_unless_lower(name, before[name].loss, after[name].loss)
