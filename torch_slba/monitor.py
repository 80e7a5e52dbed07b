"""TensorBoard logging, attached to an optimizer through its step hooks."""

import math
import os
from typing import TYPE_CHECKING

import numpy as np
import torch.distributed as dist

from torch_slba.optimizers.base import LieBracketOptimizer
from torch_slba.optimizers.settings import require_count

if TYPE_CHECKING:
    from torch.utils.tensorboard import SummaryWriter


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
                f"TensorBoardMonitor needs an SLBA or AdaptiveSLBA, not {type(optimizer).__name__}."
            )
        self._optimizer = optimizer
        self._every = require_count("every", every, 1)
        self._writer: SummaryWriter | None
        if isinstance(log_dir_or_writer, str | os.PathLike):
            self._owns_writer = True
            self._writer = _open_writer(os.fspath(log_dir_or_writer), optimizer.distributed)
        elif hasattr(log_dir_or_writer, "add_scalar"):
            self._owns_writer = False
            self._writer = log_dir_or_writer
        else:
            raise TypeError(
                "log_dir_or_writer must be a folder or a SummaryWriter, not "
                f"{type(log_dir_or_writer).__name__}."
            )
        self._hook = optimizer.register_step_post_hook(lambda *_: self._log())

    def close(self) -> None:
        """Stop logging, and write out what is pending."""
        self._hook.remove()
        if self._writer is not None:
            self._writer.flush()
            if self._owns_writer:
                self._writer.close()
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
            self._writer.add_histogram("loss/chains", losses[np.isfinite(losses)], report.steps)


def _open_writer(folder: str, distributed: str) -> "SummaryWriter | None":
    if distributed != "off" and dist.is_available() and dist.is_initialized() and dist.get_rank():
        return None
    from torch.utils.tensorboard import SummaryWriter  # Slow to import.

    return SummaryWriter(folder)
