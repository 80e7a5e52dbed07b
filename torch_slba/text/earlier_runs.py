"""Continuing an unfinished run of version 1, whose command stood for other defaults."""

import argparse
import re
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

import torch
from torch import nn

from torch_slba.text.checkpoint import UnusableRunError, is_from_version_1
from torch_slba.text.folder import CHECKPOINT
from torch_slba.text.layers import text_layers

#: Runs a command. The names are those of the parameters that an earlier run has trained.
Command = Callable[[argparse.Namespace, list[str]], None]


def run_or_continue(
    command: Command, options: argparse.Namespace, defaults: dict[str, Any]
) -> None:
    """An option that is at its default takes the value that it had in such a run."""
    saved, parameters = _run_of_version_1(options.output / CHECKPOINT)
    if saved:
        given = vars(options)
        kept = {k: saved[f"--{k.replace('_', '-')}"] for k in defaults if given[k] == defaults[k]}
        try:
            return command(argparse.Namespace(**given | kept | {"overwrite": False}), parameters)
        except UnusableRunError:
            if not options.overwrite:
                raise
    command(options, [])


def _run_of_version_1(path: Path) -> tuple[dict[str, Any], list[str]]:
    """Its options and its parameters' names, if there is one. The tensors are let go."""
    # A damaged file is reported when it is restored.
    with suppress(Exception):
        state = torch.load(path, "cpu", weights_only=True)
        if is_from_version_1(state):
            return {"--head": "prompts"} | state["run"], list(state["parameters"])
    return {}, []


def layers_of(parameters: list[str], model: nn.Module) -> list[str]:
    """Wrappers put more in front of a layer's name, and LoRA puts more behind it."""
    trained = [re.sub(r"(\.lora_[AB]\.default)?\.\w+$", "", f".{name}") for name in parameters]
    inside = {module for layer in text_layers(model) for module in layer.modules()}
    names = (name for name, module in model.named_modules() if module in inside)
    return [name for name in names if any(each.endswith(f".{name}") for each in trained)]
