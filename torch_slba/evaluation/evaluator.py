"""All the calls of the closure in one step."""

import math
from collections.abc import Callable, Container, Iterable, Iterator, Sequence

import numpy as np
import torch
from torch import Tensor

from torch_slba.arrays import Array
from torch_slba.evaluation.losses import Closure, call_closure
from torch_slba.evaluation.precision import Precision
from torch_slba.evaluation.ranks import Ranks
from torch_slba.evaluation.replay import Snapshot

#: Given the indices of the wanted probes, yields while each is in the parameters.
Visits = Callable[[Container[int]], Iterator[None]]


class Evaluator:
    """Measures the loss at whatever the parameters hold, alike each time and on each rank.

    As a context manager, it leaves the random state and the buffers as the first evaluation left
    them, or, after an exception, as they were.
    """

    def __init__(
        self,
        closure: Closure,
        chains: int | None,
        devices: Iterable[torch.device],
        buffers: Sequence[Tensor],
        ranks: Ranks | None,
    ) -> None:
        self.calls = 0
        #: Whether ranks that share the probes saw different losses at one point.
        self.ranks_disagree = False
        self._closure = closure
        self._chains = chains
        self._devices = devices
        self._buffers = buffers
        self._ranks = ranks
        self._precision = Precision(devices)
        self._before = self._after = Snapshot(devices, buffers)
        self._loss_dtype = torch.float64
        self._loss_device = torch.device("cpu")

    def __enter__(self) -> "Evaluator":
        self._precision.use_full()
        return self

    def __exit__(self, error_type: type[BaseException] | None, *_: object) -> None:
        self._precision.use_users()
        (self._before if error_type else self._after).restore()

    def measure_centre(self) -> Array:
        """The step's first measurement, shaped (chains,), and the only one with lasting effects."""
        losses = self.measure()
        if not np.isfinite(losses).any():
            # A bad batch must not spoil running statistics either.
            self._before.restore_buffers()
        self._after = Snapshot(self._devices, self._buffers)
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
        return torch.tensor(values, dtype=self._loss_dtype, device=self._loss_device)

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
        if self.calls:
            self._before.restore()
        self._precision.use_users()
        loss = call_closure(self._closure, self._chains)
        self._precision.use_full()
        if not self.calls:
            self._loss_dtype = loss.dtype if loss.is_floating_point() else torch.float64
            self._loss_device = loss.device
        self.calls += 1
        return loss.item() if self._chains is None else loss.flatten().tolist()
