"""The file from which an interrupted `torch-slba tune` continues."""

import argparse
import hashlib
import pickle
import time
from pathlib import Path

import torch
from torch import nn

from torch_slba.text.errors import InputError
from torch_slba.text.task import Task

NAME = "unfinished_run.pt"
# The most work that a killed process loses.
SECONDS_BETWEEN_SAVES = 30
_DECISIVE_OPTIONS = (
    "model",
    "dtype",
    "layers",
    "targets",
    "evaluations",
    "batch_size",
    "lr",
    "seed",
)


class Checkpoint:
    """The trained parameters and the optimizer's state, with what identifies their run."""

    def __init__(
        self,
        options: argparse.Namespace,
        task: Task,
        model: nn.Module,
        optimizer: torch.optim.Optimizer,
    ) -> None:
        self.path: Path = options.output / NAME
        #: Names the run's TensorBoard folder.
        self.started = time.strftime("%Y-%m-%d_%H-%M-%S")
        self._parameters = {name: p for name, p in model.named_parameters() if p.requires_grad}
        self._optimizer = optimizer
        self._run = {
            f"--{name.replace('_', '-')}": getattr(options, name) for name in _DECISIVE_OPTIONS
        } | {
            "prompts": task.scorer.prompts,
            "training texts": hashlib.sha256(repr(task.training).encode()).hexdigest(),
        }
        self._saved_at = time.monotonic()

    def save(self) -> None:
        state = {
            "run": self._run,
            "started": self.started,
            "parameters": {name: p.detach() for name, p in self._parameters.items()},
            "optimizer": self._optimizer.state_dict(),
        }
        # An interrupted write must not destroy the previous one.
        partial = self.path.with_suffix(".partial")
        torch.save(state, partial)
        partial.replace(self.path)
        self._saved_at = time.monotonic()

    def save_if_due(self) -> None:
        if time.monotonic() - self._saved_at >= SECONDS_BETWEEN_SAVES:
            self.save()

    def restore(self) -> None:
        """Continue the saved run. One that is damaged or another is refused, with no change."""
        try:
            state = torch.load(self.path, map_location="cpu", weights_only=True)
        except (RuntimeError, EOFError, OSError, pickle.UnpicklingError):
            raise InputError(f"{self.path} is damaged. Give --overwrite to start anew.") from None
        if changed := [key for key, value in self._run.items() if state["run"].get(key) != value]:
            raise InputError(
                f"{self.path} holds a run with other {', '.join(changed)}. Repeat that run's "
                "command to finish it, choose another --output, or give --overwrite to discard it."
            )
        self._optimizer.load_state_dict(state["optimizer"])
        with torch.no_grad():
            for name, parameter in self._parameters.items():
                parameter.copy_(state["parameters"][name])
        self.started = state["started"]
