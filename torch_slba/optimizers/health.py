"""Noticing a run that cannot work, and saying so once."""

import math
import warnings
from dataclasses import replace
from typing import TypeVar

import numpy as np

from torch_slba.arrays import Array
from torch_slba.evaluation.losses import finite_chains
from torch_slba.optimizers.run import Counters

RunT = TypeVar("RunT", bound=Counters)

_MOST_SKIPS_IN_A_ROW = 50
# Two calls at one point may differ by this share of what the probes change.
_HARMLESS_NOISE = 0.01
_REDRAWN = (
    "Draw the batch outside the closure, and do not change it there. The global generators of "
    "torch, NumPy and Python are replayed, but not one of your own."
)


class Health:
    """Keeps a run's counts of trouble, and warns of each kind once."""

    # Time enough for the radius to grow across the plateaus of a piecewise-constant loss.
    _STEPS_TO_RESPOND = 5

    def __init__(self) -> None:
        self._warned: set[str] = set()
        self._highest_lr: float | None = None

    def warn_once(self, message: str) -> None:
        if message not in self._warned:
            warnings.warn(message, RuntimeWarning, stacklevel=2)
            self._warned.add(message)

    def review_lr(self, lr: float, is_fixed: bool, least: float, steps: int) -> None:
        """Warn of a run whose rate never exceeds ``least``. A warm-up is given time to rise."""
        if self._highest_lr is None:
            # A resumed run may be at the end of its schedule.
            self._highest_lr = math.inf if steps else 0.0
        is_peak = is_fixed or lr <= self._highest_lr
        self._highest_lr = max(self._highest_lr, lr)
        if is_peak and 0 < self._highest_lr <= least:
            self._highest_lr = math.inf
            self.warn_once(
                f"lr={lr:g} looks like a learning rate for Adam, and may train next to nothing: lr "
                "has another meaning here. Leave it out (`learning_rate` in a Trainer) to get the "
                "default, unless the parameters need steps this small."
            )

    @np.errstate(invalid="ignore")
    def review(self, run: RunT, centre: Array, repeat: Array | None, probes: Array) -> RunT:
        """The run with this step's measurements counted. Raises after a long run of skips."""
        change = np.abs(probes - centre).max(axis=0)
        finite = finite_chains(centre, probes)
        run = self._count_skip(run, finite) if not finite.all() or run.skipped_in_a_row else run
        if not finite.any():
            return run
        if not run.responds:
            run = replace(run, responds=bool((change[finite] > 0).any()))
            if not run.responds and run.steps - run.skipped_steps >= self._STEPS_TO_RESPOND:
                self.warn_once(
                    "The loss does not change when the parameters do. Either it is flat as far as "
                    "the probes reach, as a sparse reward can be, or the closure seems to ignore "
                    "them. If it is flat, reward partial success, or start elsewhere. Otherwise, "
                    "run the forward pass inside the closure instead of returning a loss "
                    "computed before, and give the optimizer the parameters that the model uses. "
                    "A stop-gradient does this too, as in `x - x.detach()`: write "
                    "`torch_slba.hold(x)` in place of `x.detach()`."
                )
        if repeat is not None and not run.checked:
            differs = np.abs(repeat - centre) > _HARMLESS_NOISE * change
            run = replace(run, checked=True, noisy=bool(differs.any()))
            if run.noisy:
                self._review_noise()
        return run

    def _review_noise(self) -> None:
        self.warn_once(
            "The closure gave different losses at the same point, which drowns the signal. "
            + _REDRAWN
        )

    def _count_skip(self, run: RunT, finite: np.ndarray) -> RunT:
        if finite.all():
            return replace(run, skipped_in_a_row=0)
        in_a_row = 0 if finite.any() else run.skipped_in_a_row + 1
        if in_a_row >= _MOST_SKIPS_IN_A_ROW:
            raise FloatingPointError(
                f"The loss was not finite (NaN or infinite) in {in_a_row} steps in a row. The "
                "parameters are as the last good step left them. Check the data and the loss "
                "there, or lower lr."
            )
        self.warn_once(
            "A loss was not finite (NaN or infinite), so the step was skipped (with chains, for "
            "that chain only). `optimizer.report().skipped_steps` counts these. If they are "
            "frequent, check the data or lower lr."
        )
        return replace(run, skipped_steps=run.skipped_steps + 1, skipped_in_a_row=in_a_row)


class RoughHealth(Health):
    """For AdaptiveSLBA, to which noise and plateaus are ordinary until they stop a run."""

    # The radius is at its largest after seven steps, and the rest search at that radius.
    _STEPS_TO_RESPOND = 10

    def _review_noise(self) -> None:
        pass

    def warn_of_stall(self, run: Counters) -> None:
        """A loss that has never changed has a warning of its own."""
        start = "The loss has not fallen in 50 steps. Unless it is near its minimum, "
        if run.noisy:
            self.warn_once(
                start + "the noise of the closure hides its slope. Average more shots or episodes "
                "in each call, or give all calls of a step the same ones. " + _REDRAWN
            )
        elif run.responds:
            self.warn_once(
                start + "its plateaus and jumps hide its slope. Use larger batches or more "
                "`probes`, or a loss that also rewards partial success."
            )
