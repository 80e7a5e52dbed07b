"""Saving rotations alone, as a safetensors file.

Version 1 holds, for each rotated layer NAME, the tensors `NAME.rotation` and
`NAME.weight_sample` (a few entries of the frozen weight, to recognise the model by). Its metadata
holds `format`, `version` and `weight_shapes` (JSON, from layer name to shape).
"""

import json
import os
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from torch_slba.rotations.layer import RotatedLayer, attach_rotation
from torch_slba.rotations.model import require_rotated_layers, rotated_layers
from torch_slba.rotations.targets import count_blocks, unwrapped

FORMAT = "torch_slba.rotations"
VERSION = "1"
SAMPLE_SIZE = 32
# Twice the rounding of bfloat16, so that the same model in any precision is recognised.
SAMPLE_TOLERANCE = 2.0**-7
ORTHOGONALITY_TOLERANCE = 1e-2


@dataclass(frozen=True)
class _SavedLayer:
    rotation: Tensor
    weight_shape: list[int]
    weight_sample: Tensor


def save_rotations(model: nn.Module, path: str | os.PathLike[str]) -> None:
    """Write the model's rotations, and none of its weights, to a safetensors file."""
    safetensors = _import_safetensors()
    layers = require_rotated_layers(model)
    tensors = {}
    for name, layer in layers.items():
        tensors[f"{name}.rotation"] = layer.rotation.detach().contiguous()
        tensors[f"{name}.weight_sample"] = _sample(layer.frozen_weight)
    shapes = {name: list(layer.frozen_weight.shape) for name, layer in layers.items()}
    metadata = {"format": FORMAT, "version": VERSION, "weight_shapes": json.dumps(shapes)}
    path = Path(path)
    if path.is_dir():
        raise IsADirectoryError(f"{path} is a folder. Name a file, such as rotations.safetensors.")
    path.parent.mkdir(parents=True, exist_ok=True)
    # An interrupted write must not destroy the previous file.
    partial = path.with_name(f"{path.name}.{os.getpid()}.partial")
    try:
        partial.write_bytes(safetensors.torch.save(tensors, metadata))
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


def load_rotations(
    model: nn.Module, path: str | os.PathLike[str], *, check_weights: bool = True
) -> list[nn.Parameter]:
    """Put saved rotations on the model that they were tuned for, and return them.

    A model without rotations is frozen and given them, as by `add_rotations`. One that has the
    same rotations gets the saved values in place, so its optimizer stays valid. If an error is
    raised, the model is as it was.

    Args:
        model: Changed in place. Its dtype and device may differ from the saved model's.
        path: A file from `save_rotations`.
        check_weights: Whether to refuse a model of the same shapes but other weights.
    """
    saved = _read(Path(path))
    model = unwrapped(model)
    present = rotated_layers(model)
    if present and present.keys() != saved.keys():
        raise ValueError(
            f"The model and {path} have rotations on different layers, for example "
            f"'{min(present.keys() ^ saved.keys())}'. Load into a model without rotations."
        )
    modules = dict(model.named_modules())
    for name, entry in saved.items():
        if (fault := _mismatch(name, modules.get(name), entry, check_weights)) is not None:
            raise ValueError(f"The rotations in {path} are for another model: {fault}.")

    if not present:
        model.requires_grad_(False)
        for name, entry in saved.items():
            attach_rotation(modules[name], *entry.rotation.shape[:2])
    layers = rotated_layers(model)
    with torch.no_grad():
        for name, layer in layers.items():
            layer.rotation.copy_(saved[name].rotation)
    return [layer.rotation for layer in layers.values()]


def _mismatch(
    name: str, layer: nn.Module | None, saved: _SavedLayer, check_weights: bool
) -> str | None:
    """Why the saved rotation does not belong on this layer, if it does not."""
    weight = None if layer is None else layer._parameters.get("weight")
    if layer is None or weight is None:
        return f"this one has no layer '{name}' with a weight. Load the class that was tuned"
    if list(weight.shape) != saved.weight_shape:
        return f"the weight of '{name}' has shape {list(weight.shape)}, not {saved.weight_shape}"
    size = saved.rotation.shape[-1]
    if isinstance(layer, RotatedLayer):
        shape = tuple(layer.rotation.shape)
    else:
        shape = (count_blocks(name, layer, size), size, size)
    if shape != saved.rotation.shape:
        return (
            f"'{name}' has {shape[0]} blocks of size {shape[1]}, and the file "
            f"{len(saved.rotation)} of size {size}"
        )
    if check_weights and not torch.allclose(
        _sample(weight).cpu(), saved.weight_sample, rtol=SAMPLE_TOLERANCE, atol=1e-6
    ):
        return (
            f"the weight of '{name}' has other values. If the rotations are not merged into it "
            "already, and you mean to carry them over, pass check_weights=False"
        )
    return None


def _sample(weight: Tensor) -> Tensor:
    # A large prime stride spreads the entries over both rows and columns.
    positions = torch.arange(SAMPLE_SIZE, device=weight.device) * 2_147_483_647 % weight.numel()
    return weight.detach()[torch.unravel_index(positions, weight.shape)].float()


def _read(path: Path) -> dict[str, _SavedLayer]:
    safetensors = _import_safetensors()
    if not path.is_file():
        raise FileNotFoundError(f"{path} is not a file. Name one that save_rotations wrote.")
    try:
        with safetensors.safe_open(path, framework="pt") as file:
            metadata = file.metadata() or {}
            if metadata.get("format") != FORMAT:
                raise ValueError(f"{path} is not a rotations file from save_rotations.")
            if metadata.get("version") != VERSION:
                raise ValueError(
                    f"{path} has format version {metadata.get('version')}, and this release "
                    f"reads version {VERSION}. Upgrade torch_slba."
                )
            saved = {
                name: _SavedLayer(
                    file.get_tensor(f"{name}.rotation"),
                    shape,
                    file.get_tensor(f"{name}.weight_sample"),
                )
                for name, shape in json.loads(metadata["weight_shapes"]).items()
            }
    except (safetensors.SafetensorError, KeyError, json.JSONDecodeError) as error:
        raise ValueError(f"{path} is damaged, or is not a rotations file: {error}") from error
    for name, entry in saved.items():
        if not _is_orthogonal(entry.rotation):
            raise ValueError(f"{path} is damaged: the blocks for '{name}' are not orthogonal.")
    return saved


def _is_orthogonal(blocks: Tensor) -> bool:
    if blocks.ndim != 3 or blocks.shape[1] != blocks.shape[2] or blocks.numel() == 0:
        return False
    error = blocks.double().mT @ blocks.double() - torch.eye(blocks.shape[1], device=blocks.device)
    return bool(error.abs().max() <= ORTHOGONALITY_TOLERANCE)


def _import_safetensors() -> Any:
    try:
        import safetensors.torch
    except ImportError as error:
        raise ImportError(
            "Saving and loading rotations needs safetensors: install torch_slba's `rotations` "
            "extra, or run `pip install safetensors`."
        ) from error
    return safetensors
