"""Losses, predictions and the table of results, for any function from texts to logits."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor, nn
from tqdm import tqdm

from torch_slba.text.scorers import Tokens
from torch_slba.text.task import Encoded

Score = Callable[[Sequence[Tokens]], Tensor]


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


def print_results(
    sets: dict[str, Encoded], before: dict[str, Result], after: dict[str, Result]
) -> None:
    print("| Held-out set | Texts | Loss before | Loss after | Accuracy before | Accuracy after |")
    print("|---|---|---|---|---|---|")
    for name, examples in sets.items():
        old, new = before[name], after[name]
        figures = f"{old.loss:.3f} | {new.loss:.3f} | {old.accuracy:.1%} | {new.accuracy:.1%}"
        print(f"| {name} | {len(examples):,} | {figures} |")
