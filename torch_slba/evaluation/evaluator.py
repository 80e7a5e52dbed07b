"""All the calls of the closure in one step."""

import math
from collections.abc import Callable, Container, Iterable, Iterator, Sequence

import numpy as np
import torch
from torch import Tensor

from torch_slba.arrays import Array
from torch_slba.evaluation.losses import Closure, call_closure
from torch_slba.evaluation.ranks import Ranks
from torch_slba.evaluation.replay import Replay

#: Given the indices of the wanted probes, yields while each is in the parameters.
Visits = Callable[[Container[int]], Iterator[None]]


class Evaluator(Replay):
    """Measures the loss at whatever the parameters hold, alike each time and on each rank."""

    def __init__(
        self,
        closure: Closure,
        chains: int | None,
        devices: Iterable[torch.device],
        buffers: Sequence[Tensor],
        ranks: Ranks | None,
    ) -> None:
        super().__init__(devices, buffers)
        #: Whether ranks that share the probes saw different losses at one point.
        self.ranks_disagree = False
        #: The dtype of the closure's own result, which tells how finely it is rounded.
        self.loss_dtype = torch.float64
        self._closure = closure
        self._chains = chains
        self._ranks = ranks
        self._loss_device = torch.device("cpu")

    def measure_centre(self) -> Array:
        """The step's first measurement, shaped (chains,), and the only one with lasting effects."""
        losses = self.measure()
        self.keep_effects(bool(np.isfinite(losses).any()))
        return losses

    def measure(self) -> Array:
        """The loss of each chain."""
        if self._ranks is None:
            return self._call_at([None], 1)[0]
        losses = self._call_at([None], 1)[:, 0]
        if not self._ranks.splits_probes:
            return losses.mean(axis=0)
        self.ranks_disagree |= not np.allclose(losses, losses[0], 1e-3, 0, equal_nan=True)
        return losses[0]

    def measure_probes(self, visits: Visits, count: int) -> Array:
        """The losses at ``count`` points that do not wait for one another: (count, chains)."""
        ranks = self._ranks
        if ranks is None or not ranks.splits_probes:
            losses = self._call_at(visits(range(count)), count)
            return losses if ranks is None else losses.mean(axis=0)
        own = range(ranks.rank, count, ranks.count)
        rounds = math.ceil(count / ranks.count)
        # A rank with no probe left still calls the closure, in case that communicates.
        padded = (None for part in (visits(own), range(rounds - len(own))) for _ in part)
        losses = self._call_at(padded, rounds)
        return losses.swapaxes(0, 1).reshape(rounds * ranks.count, -1)[:count]

    def as_loss(self, losses: Array) -> Tensor:
        """Losses in the form that the closure gives them."""
        values = losses[0] if self._chains is None else losses
        return torch.tensor(values, dtype=self.loss_dtype, device=self._loss_device)

    def _call_at(self, points: Iterable[None], count: int) -> Array:
        """(count, chains), with a leading axis of ranks if there are any."""
        losses = np.full((count, self._chains or 1), np.nan)
        failure = None
        try:
            for index, _ in enumerate(points):
                losses[index] = self._call()
        except Exception as error:
            if self._ranks is None:
                raise
            failure = error
        return losses if self._ranks is None else self._ranks.exchange(losses, failure)

    def _call(self) -> float | list[float]:
        loss = self.call(lambda: call_closure(self._closure, self._chains))
        if self.calls == 1:
            # Not float64 for a count, since some devices have none.
            self.loss_dtype = loss.dtype if loss.is_floating_point() else torch.float32
            self._loss_device = loss.device
        return loss.item() if self._chains is None else loss.flatten().tolist()
