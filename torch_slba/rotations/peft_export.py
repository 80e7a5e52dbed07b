"""Writing rotations, and all else that the pretrained model lacks, as a PEFT adapter."""

import os
from pathlib import Path

from torch import Tensor, nn

from torch_slba.rotations import file_format, oft
from torch_slba.rotations.files import Offloads, refuse_sharded, value_of
from torch_slba.rotations.heads import newly_drawn
from torch_slba.rotations.layer import RotatedLayer, require_whole_rotation
from torch_slba.rotations.model import require_rotated_layers
from torch_slba.rotations.offload import find_offloads
from torch_slba.rotations.storage import reshard
from torch_slba.rotations.targets import unwrapped
from torch_slba.rotations.trained import Slot, slots, trained_slots


def export_peft(model: nn.Module, folder: str | os.PathLike[str]) -> None:
    """Write an OFT adapter, with which `PeftModel.from_pretrained` gives this model's outputs.

    It holds the rotations, and each layer that was trained beside them or that the pretrained
    model lacks, such as a task's head. What PEFT cannot hold raises a ValueError, and nothing is
    written. The model is not changed.
    """
    model, folder = unwrapped(model), Path(folder)
    layers = require_rotated_layers(model)
    if (folder / file_format.NAME).exists() and (folder / "config.json").exists():
        raise ValueError(
            f"{folder} holds a whole model with its rotations, which an adapter beside it would "
            "rotate again. Name another folder."
        )
    reshard(model)
    offloads = find_offloads(model)
    for layer in layers.values():
        require_whole_rotation(layer)
    try:
        replaced = {
            name: _tensors_of(name, module, offloads)
            for name, module in _modules_to_save(model, offloads).items()
        }
        rotations = {
            name: value_of(Slot(layer, "rotation"), offloads)
            for name, layer in layers.items()
            if name not in replaced
        }
        if not rotations:
            raise oft.UnfitError("every rotated layer has a weight that its checkpoint lacks")
        adapter = oft.adapter_of(model, rotations, replaced)
    except oft.UnfitError as error:
        raise ValueError(
            f"PEFT cannot hold this model: {error}. Call merge_rotations(model), and save the "
            "whole model instead."
        ) from None
    oft.write(adapter, folder)


def _modules_to_save(model: nn.Module, offloads: Offloads) -> dict[str, nn.Module]:
    """The layers that PEFT is to replace whole."""
    keys = {*trained_slots(model, offloads), *newly_drawn(model)}
    # PEFT takes each as the end of a name.
    ends = tuple(f".{key.rpartition('.')[0]}" for key in keys)
    modules = model.named_modules(remove_duplicate=False)
    return {name: module for name, module in modules if f".{name}".endswith(ends)}


def _tensors_of(name: str, module: nn.Module, offloads: Offloads) -> dict[str, Tensor]:
    """A rotation is merged in, since PEFT cannot both replace a layer and rotate it."""
    if isinstance(module, nn.ParameterList | nn.ParameterDict) or list(module.children()):
        raise oft.UnfitError(
            f"'{name or type(module).__name__}' has a new or trained tensor outside any plain layer"
        )
    own = dict(slots(module))
    refuse_sharded({f"{name}.{key}": slot for key, slot in own.items()})
    if any(slot.is_quantized for slot in own.values()):
        raise oft.UnfitError(f"'{name}' is quantized, and has a new or trained tensor")
    tensors = {key: value_of(slot, offloads) for key, slot in own.items()}
    if isinstance(module, RotatedLayer):
        rotation = value_of(Slot(module, "rotation"), offloads)
        tensors["weight"] = module.product(tensors["weight"], rotation)
    return tensors
