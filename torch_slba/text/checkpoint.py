"""The file from which an interrupted `tune` or `teach` continues."""

import hashlib
import time
import zipfile
from pathlib import Path
from typing import Any

import torch
from torch import nn

from torch_slba.safe_writing import replacing_file
from torch_slba.text.best import Best
from torch_slba.text.errors import InputError, explained
from torch_slba.text.escaping import note
from torch_slba.text.folder import CHECKPOINT as NAME

# The most work that a killed process loses.
SECONDS_BETWEEN_SAVES = 30
WEIGHTS, TRAINING, HELD_OUT = "model weights", "training texts", "held-out texts"
#: Version 2 adds the best weights.
VERSION = 2


class UnusableRunError(InputError):
    """The folder's checkpoint is damaged, or is of another run."""


class Checkpoint:
    """The trained parameters and the optimizer's state.

    `run` holds all that decides the result, each under the name by which the user knows it.
    """

    def __init__(
        self, folder: Path, run: dict[str, Any], model: nn.Module, optimizer: torch.optim.Optimizer
    ) -> None:
        self.path = folder / NAME
        #: Names the run's TensorBoard folder.
        self.started = time.strftime("%Y-%m-%d_%H-%M-%S")
        self.best = Best()
        self._first_version = VERSION
        self._parameters = {name: p for name, p in model.named_parameters() if p.requires_grad}
        self._optimizer, self._run = optimizer, run
        self._saved_at = time.monotonic()

    def save(self) -> None:
        state = {
            "version": VERSION,
            "first_version": self._first_version,
            "run": self._run,
            "best": vars(self.best),
            "started": self.started,
            "parameters": {name: p.detach() for name, p in self._parameters.items()},
            "optimizer": self._optimizer.state_dict(),
        }
        cure = "Make room, and run the same command to continue from the last save."
        with (
            explained(f"Cannot write {self.path}", cure),
            replacing_file(self.path) as draft,
            draft.open("wb") as file,
        ):
            torch.save(state, file)
        self._saved_at = time.monotonic()

    def save_if_due(self) -> None:
        if time.monotonic() - self._saved_at >= SECONDS_BETWEEN_SAVES:
            self.save()

    def restore(self) -> None:
        """Continue the saved run. One that is damaged or another is refused, with no change."""
        with explained(f"{self.path} is damaged", "Give --overwrite to start anew."):
            # torch.load does not look at the checksums.
            with zipfile.ZipFile(self.path) as archive:
                if archive.testzip() is not None:
                    raise ValueError("a checksum is wrong")
            state = torch.load(self.path, map_location="cpu", weights_only=True)
            if state.get("version", 1) > VERSION:
                raise InputError(f"{self.path} is from a later release. Upgrade torch_slba.")
            self._require_same_run(state["run"] if "version" in state else self._upgraded(state))
            best = Best(**state.get("best", {}))
            values, started = state["parameters"], str(state["started"])
            if any(values[name].shape != p.shape for name, p in self._parameters.items()):
                raise ValueError("a parameter has another shape")
            self._optimizer.load_state_dict(state["optimizer"])
        with torch.no_grad():
            for name, parameter in self._parameters.items():
                parameter.copy_(values[name])
        self.started, self.best = started, best
        self._first_version = state.get("first_version", 1)

    def _upgraded(self, state: dict[str, Any]) -> dict[str, Any]:
        """Version 1's run. At first it had one kind of head, and did not note the weights."""
        run = {"--head": "prompts"} | {key: self._run[key] for key in (WEIGHTS, HELD_OUT)}
        run |= state["run"]
        # `teach` then read, cut and held out some chats otherwise, so its digest proves nothing.
        if "--steps" in run and self._changed_since(run) == [TRAINING]:
            note("warning: the run began on other texts, or on an earlier reading of these.")
            return self._run
        return run

    def _changed_since(self, saved: dict[str, Any]) -> list[str]:
        return [key for key, value in self._run.items() if saved.get(key) != value]

    def _require_same_run(self, saved: dict[str, Any]) -> None:
        if changed := self._changed_since(saved):
            raise InputError(
                f"{self.path} holds a run with other {', '.join(changed)}. Repeat that run's "
                "command to finish it, choose another --output, or give --overwrite to discard it."
            )


def describe_run(options: Any, names: str, model: nn.Module, examples: list) -> dict[str, Any]:
    """The options in `names`, with digests of the data and of the model as it was loaded."""
    weights = hashlib.sha256()
    for tensor in model.state_dict().values():
        weights.update(tensor.cpu().contiguous().flatten().view(torch.uint8).numpy().data)
    return {f"--{name.replace('_', '-')}": getattr(options, name) for name in names.split()} | {
        TRAINING: digest(examples),
        WEIGHTS: weights.hexdigest(),
    }


def digest(examples: list) -> str:
    return hashlib.sha256(repr(examples).encode()).hexdigest()


def is_from_version_1(state: dict[str, Any]) -> bool:
    return state.get("first_version", 1) == 1
