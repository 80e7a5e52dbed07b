"""TensorBoard logging, attached to an optimizer through its step hooks."""

import math
import os
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np
import torch.distributed as dist

from torch_slba.optimizers.base import LieBracketOptimizer
from torch_slba.optimizers.settings import require_count

if TYPE_CHECKING:
    from torch.utils.tensorboard import SummaryWriter

# The writer's histograms end a little above this, and it raises if all values lie beyond.
_LAST_BIN = 1e19


class TensorBoardMonitor:
    """Logs ``optimizer.report()`` after every ``every`` steps, with no evaluation of its own.

    Given a folder, it opens a writer and closes it on exit; of ranks that train together, only
    rank 0 writes. Given a ``SummaryWriter``, it flushes that on exit and leaves it open.
    """

    def __init__(
        self,
        optimizer: LieBracketOptimizer,
        log_dir_or_writer: "str | os.PathLike[str] | SummaryWriter",
        every: int = 1,
    ) -> None:
        # Accelerate and Lightning wrap the optimizer that takes the steps.
        optimizer = getattr(optimizer, "optimizer", optimizer)
        if not isinstance(optimizer, LieBracketOptimizer):
            raise TypeError(
                f"TensorBoardMonitor needs a torch_slba optimizer, not {type(optimizer).__name__}."
            )
        self._optimizer = optimizer
        self._every = require_count("every", every, 1)
        is_follower = optimizer.distributed != "off" and _rank() > 0
        self._writer, self._close_writer = open_writer(
            log_dir_or_writer, "log_dir_or_writer", skip_folder=is_follower
        )
        self._hook = optimizer.register_step_post_hook(lambda *_: self._log())

    def close(self) -> None:
        """Stop logging, and write out what is pending."""
        self._hook.remove()
        if self._writer is not None:
            self._close_writer()
        self._writer = None

    def __enter__(self) -> "TensorBoardMonitor":
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _log(self) -> None:
        if self._writer is None or self._optimizer.steps % self._every:
            return
        report = self._optimizer.report()
        for tag, value in report.scalars().items():
            self._writer.add_scalar(tag, value, report.steps)
        if math.isfinite(report.loss):
            self._writer.add_scalar("loss/by_evaluations", report.loss, report.evaluations)
        losses = np.array(report.chain_losses)
        if np.isfinite(losses).any():
            shown = losses[np.isfinite(losses)].clip(-_LAST_BIN, _LAST_BIN)
            self._writer.add_histogram("loss/chains", shown, report.steps)


def open_writer(
    target: Any, argument: str, skip_folder: bool = False
) -> "tuple[SummaryWriter | None, Callable[[], None]]":
    """A writer for a folder, or the given writer, and the function to call when done with it.

    That function closes a writer opened here, and flushes the user's. ``argument`` names
    ``target`` in an error. With ``skip_folder``, a folder gets no writer.
    """
    if hasattr(target, "add_scalar"):
        return target, target.flush
    if not isinstance(target, str | os.PathLike):
        raise TypeError(
            f"{argument} must be a folder or a SummaryWriter, not {type(target).__name__}."
        )
    if skip_folder:
        return None, lambda: None
    from torch.utils.tensorboard import SummaryWriter  # Slow to import.

    writer = SummaryWriter(os.fspath(target))
    return writer, writer.close


def _rank() -> int:
    return dist.get_rank() if dist.is_available() and dist.is_initialized() else 0
