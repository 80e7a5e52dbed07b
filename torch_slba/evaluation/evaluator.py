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
#: Gives terms to add to the loss, each shaped (chains,).
Penalty = Callable[[], list[Tensor]]


class Evaluator(Replay):
    """Measures the loss at whatever the parameters hold, alike each time and on each rank."""

    def __init__(
        self,
        closure: Closure,
        chains: int | None,
        devices: Iterable[torch.device],
        buffers: Sequence[Tensor],
        ranks: Ranks,
    ) -> None:
        super().__init__(devices, buffers)
        #: Whether ranks that share the probes saw different losses at one point.
        self.ranks_disagree = False
        #: The dtype of the closure's own result, which tells how finely it is rounded.
        self.loss_dtype = torch.float64
        #: The closure's own losses at the centre, with no sign and no penalty.
        self.centre_losses = np.full(chains or 1, np.nan)
        self._sign = 1.0
        self._penalty: Penalty = list
        self._closure = closure
        self._chains = chains
        self.ranks = ranks
        self._loss_device = torch.device("cpu")

    def aim_at(self, sign: float, penalty: Penalty) -> None:
        """Measure ``sign · loss + sum(penalty())`` in place of the loss."""
        self._sign, self._penalty = sign, penalty

    def measure_centre(self) -> Array:
        """The step's first measurement, shaped (chains,), and the only one with lasting effects."""
        readings = self._read_once()
        self.centre_losses = readings[0]
        if self.ranks.count > 1:
            # A rank whose batch is empty may have run no module.
            own = torch.tensor(self.autocast_rounding, dtype=torch.float32, device="cpu")
            self.autocast_rounding = self.ranks.largest(own).item()
        self.keep_effects(bool(np.isfinite(self.centre_losses).any()))
        return self._objective(readings)

    def measure(self) -> Array:
        """The objective of each chain."""
        return self._objective(self._read_once())

    def measure_probes(self, visits: Visits, count: int) -> Array:
        """The objective at ``count`` points that do not wait for one another: (count, chains)."""
        ranks = self.ranks
        if not ranks.splits_probes:
            return self._objective(self._read_at(visits(range(count)), count).mean(axis=0))
        own = range(ranks.rank, count, ranks.count)
        rounds = math.ceil(count / ranks.count)
        # A rank with no probe left still calls the closure, in case that communicates.
        padded = (None for part in (visits(own), range(rounds - len(own))) for _ in part)
        values = self._objective(self._read_at(padded, rounds))
        return values.swapaxes(0, 1).reshape(rounds * ranks.count, -1)[:count]

    def centre_loss(self) -> Tensor:
        """The loss at the centre, in the form that the closure gives it."""
        values = self.centre_losses[0] if self._chains is None else self.centre_losses
        return torch.tensor(values, dtype=self.loss_dtype, device=self._loss_device)

    def _objective(self, readings: Array) -> Array:
        return self._sign * readings[..., 0, :] + readings[..., 1, :]

    def _read_once(self) -> Array:
        readings = self._read_at([None], 1)[:, 0]
        if not self.ranks.splits_probes:
            return readings.mean(axis=0)
        self.ranks_disagree |= not np.allclose(readings, readings[0], 1e-3, 0, equal_nan=True)
        return readings[0]

    def _read_at(self, points: Iterable[None], count: int) -> Array:
        """The loss and the penalty, shaped (ranks, count, 2, chains)."""
        readings = np.full((count, 2, self._chains or 1), np.nan)
        failure = None
        try:
            terms = [term for _ in points for term in self._call()]
            # The host waits for the device once, and not at every point.
            read = torch.cat([term.to(terms[0].device) for term in terms]).tolist()
            values = np.array(read, dtype=float).reshape(count, -1, self._chains or 1)
            readings[:, 0], readings[:, 1] = values[:, 0], values[:, 1:].sum(axis=1)
        except Exception as error:
            failure = error
        return self.ranks.exchange(readings, failure)

    def _call(self) -> list[Tensor]:
        loss = self.call(lambda: call_closure(self._closure, self._chains))
        if self.calls == 1:
            # Not float64 for a count, since some devices have none.
            self.loss_dtype = loss.dtype if loss.is_floating_point() else torch.float32
            self._loss_device = loss.device
        # The loss may be a view of a parameter, or a tensor that the next call overwrites.
        return [loss.flatten().clone(), *self._penalty()]
