"""Carrying a file between a transformers model for a task and the bare model inside it."""

from collections.abc import Callable
from typing import TypeVar

from torch import nn

from torch_slba.rotations.file_format import Contents

_T = TypeVar("_T")


def named_for(model: nn.Module, saved: Contents) -> Contents:
    """The contents under the model's names. A bare model has no use for the task's head."""
    name = getattr(model, "base_model_prefix", "")
    modules, prefix = dict(model.named_modules()), f"{name}."
    if not name or saved.layers.keys() <= modules.keys():
        return saved
    if name in modules and all(prefix + layer in modules for layer in saved.layers):
        return _renamed(saved, lambda key: prefix + key)
    if name not in modules and any(layer.startswith(prefix) for layer in saved.layers):
        return _renamed(saved, lambda key: key[len(prefix) :] if key.startswith(prefix) else None)
    return saved


def _renamed(saved: Contents, rename: Callable[[str], str | None]) -> Contents:
    def moved(entries: dict[str, _T]) -> dict[str, _T]:
        return {new: value for key, value in entries.items() if (new := rename(key))}

    return Contents(
        layers=moved(saved.layers),
        trained=moved(saved.trained),
        requires_grad=moved(saved.requires_grad),
        frozen_samples=moved(saved.frozen_samples),
        quantized=list(filter(None, map(rename, saved.quantized))),
        merge_samples=moved(saved.merge_samples),
        unrotated=moved(saved.unrotated),
    )
