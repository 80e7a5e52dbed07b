"""Showing a search as it runs: a progress bar, and TensorBoard."""

import math
from typing import Any

from tqdm import tqdm

from torch_slba.monitor import open_writer
from torch_slba.search.constants import DECADE
from torch_slba.search.objective import Objective

# TensorBoard keeps about this many points of a curve. Early ones are closer, for a log axis.
_LOGGED_POINTS = 1000


class Reporter:
    """Follows an objective. It closes a writer that it opened, and flushes one it was given."""

    def __init__(self, objective: Objective, progress: bool | None, tensorboard: Any) -> None:
        self._objective = objective
        self._writer, self._release = None, lambda: None
        if tensorboard is not None:
            self._writer, self._release = open_writer(tensorboard, "tensorboard")
        self._logged = 0
        self._bar = tqdm(
            total=objective.budget,
            desc="minimize",
            unit="eval",
            disable=None if progress is None else not progress,
        )

    def tick(self) -> None:
        """Count one evaluation of a batch that is still running."""
        self._bar.update()

    def update(self) -> None:
        """Catch up with the objective after a batch."""
        count, best = self._objective.count, self._objective.best[0]
        if not self._bar.disable:
            self._bar.set_postfix_str(f"best={best:.8g}", refresh=False)
            self._bar.update(count - self._bar.n)
        if count - self._logged >= min(
            self._objective.budget / _LOGGED_POINTS, self._logged / DECADE
        ):
            self._log()

    def close(self) -> None:
        self.update()
        self._log()
        self._bar.close()
        self._release()

    def _log(self) -> None:
        objective = self._objective
        if self._writer is not None and objective.count > self._logged:
            for tag, value in (("loss/best", objective.best[0]), ("loss/latest", objective.latest)):
                if math.isfinite(value):
                    self._writer.add_scalar(tag, value, objective.count)
        self._logged = objective.count
