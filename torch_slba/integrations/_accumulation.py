"""Joining the losses of a step's micro-batches into what the optimizer's closure returns."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_slba import LayerwiseSLBA
from torch_slba.evaluation.ranks import Ranks
from torch_slba.integrations._terms import Terms, per_example
from torch_slba.integrations._tracing import require_same_factors
from torch_slba.integrations._unreduced import widened
from torch_slba.optimizers.base import LieBracketOptimizer


class StepLoss:
    """Joins the micro-batches' losses in each evaluation of one step.

    Args:
        optimizer: It decides between one mean loss and a loss for each example.
        shares: The factor of each micro-batch's scalar loss in the step's.
    """

    def __init__(self, optimizer: LieBracketOptimizer, shares: Sequence[float]) -> None:
        self._optimizer = optimizer
        self._shares = shares
        self._first: Sequence[Any] = ()
        self._count = 0.0

    def join(self, losses: Sequence[Any]) -> Any:
        if any(loss is None for loss in losses):
            raise TypeError("The loss function returned None. End it with `return loss`.")
        if not isinstance(self._optimizer, LayerwiseSLBA):
            return _weighted_sum(losses, self._shares)
        if not any(isinstance(loss, Terms) for loss in losses):
            return _concatenate(losses)
        return self._join_terms([_as_terms(loss) for loss in losses])

    def _join_terms(self, losses: list[Terms]) -> Tensor:
        """Losses whose mean over all entries and ranks is Σ share · scalar."""
        # The mean over no items is NaN, but the rows must stay: the layers have seen them.
        parts = [
            terms.times(share) if share else Terms(torch.zeros_like(terms.values))
            for terms, share in zip(losses, self._shares, strict=True)
        ]
        values = _concatenate([part.values for part in parts])
        if not self._first:
            self._first, self._count = losses, self._count_entries(values)
            self._report_rest(parts, values)
        else:
            for first, later in zip(self._first, losses, strict=True):
                require_same_factors(first, later)
        if any(part.has_rest for part in parts):
            # It must not make an ignored token look counted.
            counted = values != 0 if values.ndim == 2 else torch.ones_like(values)
            rest = sum(part.rest for part in parts)
            values = values + counted * (rest / counted.sum().clamp(min=1))
        return values * self._count

    def _report_rest(self, parts: Sequence[Terms], values: Tensor) -> None:
        rests = [part.rest for part in parts if isinstance(part.rest, Tensor)]
        if rests and isinstance(self._optimizer, LayerwiseSLBA):
            self._optimizer._shared_share = float(
                torch.stack(rests).sum().abs() / values.abs().sum()
            )

    def _count_entries(self, values: Tensor) -> float:
        count = float(values.numel())
        is_shared = self._optimizer.distributed != "off"
        return _mean_over_ranks(count, values.device) if is_shared else count


def shares_of(weights: Sequence[float], device: torch.device, across_ranks: bool) -> list[float]:
    """Factors that turn the micro-batches' mean losses into the mean over all their items.

    The optimizer averages over ranks, so a rank with more items gets factors that sum to over 1.
    """
    total = float(sum(weights))
    if across_ranks:
        total = _mean_over_ranks(total, device)
    return [weight / total if total else 0.0 for weight in weights]


def _mean_over_ranks(value: float, device: torch.device) -> float:
    return float(Ranks.find("data", device).exchange(np.array([value]), None).mean())


def _weighted_sum(losses: Sequence[Any], shares: Sequence[float]) -> Any:
    """Σ share · loss. It keeps the losses' dtype, which tells the optimizer their precision."""
    # The mean over no items, as in a batch whose tokens are all masked, is NaN.
    terms = [share * widened(loss) for loss, share in zip(losses, shares, strict=True) if share]
    first = losses[0]
    if not isinstance(first, Tensor):
        return sum(terms)
    total = sum(terms, 0.0 * torch.zeros_like(widened(first)))
    return total.to(first.dtype) if first.is_floating_point() else total


def _concatenate(losses: Sequence[Tensor]) -> Tensor:
    if len(losses) == 1:
        return losses[0]
    if any(loss.ndim != 2 for loss in losses):
        return torch.cat([per_example(loss) for loss in losses])
    longest = max(loss.shape[1] for loss in losses)
    return torch.cat([pad(loss, (0, longest - loss.shape[1])) for loss in losses])


def _as_terms(loss: Terms | Tensor) -> Terms:
    return loss if isinstance(loss, Terms) else Terms(loss / loss.numel())
