"""What the three adapters have in common."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor

from torch_slba import SLBA, AdaptiveSLBA


@contextmanager
def needing_extra(extra: str) -> Iterator[None]:
    """Make a failed import say what to install."""
    try:
        yield
    except ImportError as error:
        raise ImportError(
            f"torch_slba.integrations.{extra} needs the `{extra}` extra ({error}). "
            f'In the source folder, run `pip install ".[{extra}]"`.'
        ) from error


def unwrap_optimizer(optimizer: Any, user: str) -> SLBA | AdaptiveSLBA:
    """The optimizer inside a library's wrappers, which drop the loss or scale gradients."""
    while hasattr(optimizer, "optimizer"):
        optimizer = optimizer.optimizer
    if not isinstance(optimizer, SLBA | AdaptiveSLBA):
        raise TypeError(
            f"{user} computes no gradients, so it needs AdaptiveSLBA or SLBA, not "
            f"{type(optimizer).__name__}."
        )
    return optimizer


def shares_of(
    weights: Sequence[float], device: torch.device, across_ranks: bool = True
) -> list[float]:
    """Factors that turn the micro-batches' mean losses into the mean over all their items.

    The optimizer averages over ranks, so a rank with more items gets factors that sum to over 1.
    """
    total = float(sum(weights))
    if across_ranks and dist.is_available() and dist.is_initialized():
        everyone = torch.tensor(total, dtype=torch.float32, device=device)
        dist.all_reduce(everyone)
        total = everyone.item() / dist.get_world_size()
    return [weight / total if total else 0.0 for weight in weights]


def weighted_sum(losses: Sequence[Any], shares: Sequence[float]) -> Tensor:
    """Σ share · loss, in float32 or wider."""
    # The mean over no items, as in a batch whose tokens are all masked, is NaN.
    terms = [
        share * _widened(loss) for loss, share in zip(losses, shares, strict=True) if share != 0
    ]
    return sum(terms[1:], terms[0]) if terms else torch.zeros(())


def _widened(loss: Any) -> Tensor:
    if not isinstance(loss, Tensor):
        return torch.tensor(loss, dtype=torch.float64)
    return loss.to(torch.promote_types(loss.dtype, torch.float32))
