"""Saving rotations, with whatever was trained beside them, and putting them back on a model."""

import os
import warnings
from pathlib import Path

import torch
from torch import Tensor, nn

from torch_slba.rotations import file_format, oft
from torch_slba.rotations.blocks import (
    AVERAGING_CURE,
    DRIFT_TOLERANCE,
    nearest_orthogonal,
    orthogonality_error,
)
from torch_slba.rotations.file_format import Contents, SavedLayer
from torch_slba.rotations.heads import output_head
from torch_slba.rotations.layer import RotatedLayer, attach_rotation, require_whole_rotation
from torch_slba.rotations.merging import is_merged, unwritable_storage
from torch_slba.rotations.model import freeze, require_rotated_layers, rotated_layers
from torch_slba.rotations.offload import Offload, find_offloads
from torch_slba.rotations.onload import keep_in_memory
from torch_slba.rotations.quantized import is_quantized
from torch_slba.rotations.renaming import named_for
from torch_slba.rotations.samples import SAMPLE_SIZE, alike, entries_of, sample_of
from torch_slba.rotations.storage import is_sharded, reshard
from torch_slba.rotations.targets import count_blocks, unwrapped, weight_shape
from torch_slba.rotations.trained import (
    Slot,
    note_as_rewritten,
    note_as_trained,
    note_as_untrained,
    slots,
    trained_slots,
)

Offloads = dict[nn.Module, Offload]


def save_rotations(model: nn.Module, path: str | os.PathLike[str]) -> None:
    """Write the model's rotations, and all that was trained beside them, to a safetensors file.

    That is every parameter that requires grad, such as a new head, and every parameter or buffer
    that has changed since the rotations were added. Blocks that are not orthogonal, as after
    weight averaging, are saved as the nearest ones that are, with a warning. The ranks of a
    sharded model do not communicate here, so one of them may call this alone.
    """
    file_format.write(contents_of(unwrapped(model)), Path(path))


def contents_of(model: nn.Module) -> Contents:
    layers = require_rotated_layers(model)
    reshard(model)
    offloads = find_offloads(model)
    rotations = {}
    for name, layer in layers.items():
        require_whole_rotation(layer)
        rotations[name] = value_of(Slot(layer, "rotation"), offloads)
    rotations = _orthogonal(rotations)

    everything = dict(slots(model))
    trained = trained_slots(model, offloads)
    refuse_sharded(trained)
    weights = {_weight_name(name) for name in layers}
    return Contents(
        layers={
            name: SavedLayer(
                rotations[name],
                weight_shape(layer),
                sample_of(layer, "weight", offloads.get(layer)),
            )
            for name, layer in layers.items()
        },
        trained={name: value_of(slot, offloads) for name, slot in trained.items()},
        requires_grad={name: slot.tensor.requires_grad for name, slot in trained.items()},
        frozen_samples={
            name: sample_of(slot.module, slot.name)
            for name, slot in everything.items()
            if name not in trained and name not in weights and slot.is_parameter
        },
        quantized=[name for name, slot in everything.items() if slot.is_quantized],
    )


def load_rotations(
    model: nn.Module, path: str | os.PathLike[str], *, check_weights: bool = True
) -> list[nn.Parameter]:
    """Put a file's rotations and other trained tensors on their model. Returns the rotations.

    A model without rotations is frozen and given them, as by `add_rotations`; the parameters that
    required grad when they were saved do so again. One that has the same rotations gets the saved
    values in place, so its optimizer stays valid. If an error is raised, the model is as it was.
    A model that was opened from the folder of `save_pretrained` has the rotations in it already,
    and keeps its outputs.

    Args:
        model: Changed in place. Its dtype, device, quantization, offloading and sharding may
            differ from the saved model's. In transformers, it may be the bare model inside the
            one that was saved, which leaves the head out, or a task's model around it.
        path: A file from `save_rotations`.
        check_weights: Whether to refuse a model with other weights in the rotated layers, and to
            warn of other frozen weights elsewhere.
    """
    model = unwrapped(model)
    saved = named_for(model, file_format.read(Path(path)))
    with oft.taken_off(model, {name: entry.rotation for name, entry in saved.layers.items()}):
        return _put_on(model, saved, check_weights, path)


def _put_on(
    model: nn.Module, saved: Contents, check_weights: bool, path: str | os.PathLike[str]
) -> list[nn.Parameter]:
    present = rotated_layers(model)
    if present and present.keys() != saved.layers.keys():
        raise ValueError(
            f"The model and {path} have rotations on different layers, for example "
            f"'{min(present.keys() ^ saved.layers.keys())}'. Load into a model without rotations."
        )
    reshard(model)
    modules, everything = dict(model.named_modules()), dict(slots(model))
    offloads = find_offloads(model)
    faults = (
        *(_layer_fault(n, modules.get(n), entry, offloads) for n, entry in saved.layers.items()),
        *(_tensor_fault(n, everything.get(n), v, offloads) for n, v in saved.trained.items()),
    )
    if (fault := next(filter(None, faults), None)) is not None:
        raise ValueError(f"The rotations in {path} are for another model: {fault}.")
    refuse_sharded({name: everything[name] for name in saved.trained})
    samples = {modules[name]: both for name, both in saved.merge_samples.items()}
    merged = saved.merge_samples if is_merged(samples, offloads) else {}
    if check_weights:
        _compare_weights(saved, merged, everything, offloads, path)

    if not present:
        freeze(model)
        for name, entry in saved.layers.items():
            count, size, _ = entry.rotation.shape
            attach_rotation(modules[name], count, size, offloads.get(modules[name]))
    layers = rotated_layers(model)
    for name, layer in layers.items():
        _assign(Slot(layer, "rotation"), saved.layers[name].rotation, offloads)
        if name in merged:
            _unmerge(layer, saved.unrotated.get(name), merged[name][0])
            if not (present or unwritable_storage(layer)):
                note_as_rewritten(layer)
    for name, value in saved.trained.items():
        slot = everything[name]
        _assign(slot, value, offloads)
        note_as_trained(slot)
        if not present and saved.requires_grad[name]:
            slot.tensor.requires_grad_()
    return [layer.rotation for layer in layers.values()]


def add_saved_rotations(model: nn.Module, path: Path) -> None:
    """Rotate the layers of the head that a file has too, as "all-linear" did before 0.5."""
    model, head = unwrapped(model), output_head(unwrapped(model))
    modules = dict(model.named_modules()) if rotated_layers(model) else {}
    for name, entry in file_format.read(path).layers.items():
        layer = modules.get(name)
        if layer is not None and layer in head and not isinstance(layer, RotatedLayer):
            count, size, _ = entry.rotation.shape
            attach_rotation(layer, count, size, find_offloads(model).get(layer))


def _unmerge(layer: RotatedLayer, unrotated: Tensor | None, sample: Tensor) -> None:
    """Take the rotation out of the weight or, if that cannot be written, leave it in there."""
    if unwritable_storage(layer):
        layer.reset_rotation()
        return
    weight = layer.frozen_weight
    if unrotated is None or not torch.equal(entries_of(unrotated, len(sample)), sample):
        unrotated = layer.product(weight, layer.rotation.mT)
    weight.data = torch.empty_like(weight).copy_(unrotated)
    note_as_untrained(Slot(layer, "weight"))


def _weight_name(layer_name: str) -> str:
    return f"{layer_name}.weight" if layer_name else "weight"


def value_of(slot: Slot, offloads: Offloads) -> Tensor:
    if slot.tensor.is_meta and slot.module in offloads:
        return offloads[slot.module].fetch(slot.name)
    if slot.tensor.is_meta:
        raise ValueError(
            f"A {type(slot.module).__name__} has a trainable '{slot.name}' on the meta device, so "
            "with no values to save. Call onload_trainable(model) before training, or freeze it."
        )
    return slot.tensor


@torch.no_grad()
def _assign(slot: Slot, value: Tensor, offloads: Offloads) -> None:
    if slot.tensor.is_meta:
        keep_in_memory([(offloads[slot.module], slot.name)], value)
    else:
        slot.tensor.copy_(value)


def _orthogonal(rotations: dict[str, Tensor]) -> dict[str, Tensor]:
    for name, blocks in rotations.items():
        if not blocks.isfinite().all():
            raise ValueError(
                f"The rotation of '{name}' holds a NaN or an infinity, so nothing was written. "
                "Go back to an earlier checkpoint."
            )
    if (error := max(map(orthogonality_error, rotations.values()))) <= DRIFT_TOLERANCE:
        return rotations
    warnings.warn(
        f"The rotations are off orthogonal by {error:.2g}, so the file gets the nearest ones, "
        f"whose outputs differ from this model's. {AVERAGING_CURE}",
        stacklevel=4,
    )
    return {name: nearest_orthogonal(blocks) for name, blocks in rotations.items()}


def refuse_sharded(trained: dict[str, Slot]) -> None:
    for name, slot in trained.items():
        if is_sharded(slot.tensor):
            raise ValueError(
                f"'{name}' is trained beside the rotations, but each rank has only a shard of it. "
                "Put it in fully_shard's `ignored_params`, or load the file before sharding."
            )


def _layer_fault(
    name: str, layer: nn.Module | None, saved: SavedLayer, offloads: Offloads
) -> str | None:
    """Why the saved rotation does not fit this layer, if it does not."""
    if layer is None or not (layer._parameters.get("weight") is not None or is_quantized(layer)):
        return f"this one has no layer '{name}' with a weight. Load the class that was tuned"
    if weight_shape(layer) != saved.weight_shape:
        return f"the weight of '{name}' has shape {weight_shape(layer)}, not {saved.weight_shape}"
    size = saved.rotation.shape[-1]
    if isinstance(layer, RotatedLayer):
        require_whole_rotation(layer)
        shape = tuple(layer.rotation.shape)
    else:
        shape = (count_blocks(name, layer, size, layer in offloads), size, size)
    if shape != saved.rotation.shape:
        return (
            f"'{name}' has {shape[0]} blocks of size {shape[1]}, and the file "
            f"{len(saved.rotation)} of size {size}"
        )
    return None


def _tensor_fault(name: str, slot: Slot | None, value: Tensor, offloads: Offloads) -> str | None:
    """Why a tensor that was trained beside the rotations does not fit, if it does not."""
    if slot is None:
        return f"this one has no '{name}', which was trained too. Load the class that was tuned"
    if slot.is_quantized:
        return f"'{name}' was trained too, and is quantized here. Leave that layer unquantized"
    if slot.tensor.shape != value.shape:
        return f"the trained '{name}' has shape {list(slot.tensor.shape)}, not {list(value.shape)}"
    if slot.tensor.is_meta and not (slot.module in offloads and slot.is_parameter):
        return f"'{name}' was trained too, and is on the meta device here. Keep it in memory"
    return None


def _compare_weights(
    saved: Contents,
    merged: dict[str, Tensor],
    everything: dict[str, Slot],
    offloads: Offloads,
    path: str | os.PathLike[str],
) -> None:
    def differs(name: str, sample: Tensor, offloads: Offloads) -> bool:
        if name in saved.trained or (slot := everything.get(name)) is None:
            return False
        own = sample_of(slot.module, slot.name, offloads.get(slot.module))
        return not alike(own, sample, slot.is_quantized or name in saved.quantized)

    for name, entry in saved.layers.items():
        sample = merged[name][1, :SAMPLE_SIZE] if name in merged else entry.weight_sample
        if differs(_weight_name(name), sample, offloads):
            raise ValueError(
                f"The rotations in {path} are for another model: the weight of '{name}' has other "
                "values. If the rotations are not merged into it already, and you mean to carry "
                "them over, pass check_weights=False."
            )
    # Without offloads: fetching every weight is not worth a warning.
    if others := [n for n, sample in saved.frozen_samples.items() if differs(n, sample, {})]:
        warnings.warn(
            f"The rotations in {path} were tuned with other values of the frozen {others[:4]}"
            f"{' and more' if others[4:] else ''}, which the file does not hold. If they matter, "
            "as a new head does, call `requires_grad_()` on them before save_rotations.",
            stacklevel=4,
        )
