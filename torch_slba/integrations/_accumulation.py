"""Joining the losses of a step's micro-batches into what the optimizer's closure returns."""

from collections.abc import Sequence
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor


def mean_over_ranks(value: float, device: torch.device) -> float:
    if not (dist.is_available() and dist.is_initialized()):
        return value
    total = torch.tensor(value, dtype=torch.float32, device=device)
    dist.all_reduce(total)
    return total.item() / dist.get_world_size()


def shares_of(weights: Sequence[float], device: torch.device, across_ranks: bool) -> list[float]:
    """Factors that turn the micro-batches' mean losses into the mean over all their items.

    The optimizer averages over ranks, so a rank with more items gets factors that sum to over 1.
    """
    total = float(sum(weights))
    if across_ranks:
        total = mean_over_ranks(total, device)
    return [weight / total if total else 0.0 for weight in weights]


def weighted_sum(losses: Sequence[Any], shares: Sequence[float]) -> Any:
    """Σ share · loss. It keeps the losses' dtype, which tells the optimizer their precision."""
    # The mean over no items, as in a batch whose tokens are all masked, is NaN.
    terms = [share * _widened(loss) for loss, share in zip(losses, shares, strict=True) if share]
    first = losses[0]
    if not isinstance(first, Tensor):
        return sum(terms)
    total = sum(terms, torch.zeros_like(_widened(first)))
    return total.to(first.dtype) if first.is_floating_point() else total


def _widened(loss: Any) -> Any:
    is_tensor = isinstance(loss, Tensor)
    return loss.to(torch.promote_types(loss.dtype, torch.float32)) if is_tensor else loss
