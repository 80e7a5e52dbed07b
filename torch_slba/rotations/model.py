"""Adding rotations to a model, and folding them into its weights."""

import warnings
from collections.abc import Iterable
from numbers import Integral

from torch import nn

from torch_slba.rotations.blocks import AVERAGING_CURE, DRIFT_TOLERANCE, orthogonality_error
from torch_slba.rotations.layer import RotatedLayer, attach_rotation, fold_rotation
from torch_slba.rotations.merging import tied_to, unwritable_storage
from torch_slba.rotations.offload import find_offloads
from torch_slba.rotations.storage import reshard
from torch_slba.rotations.targets import count_blocks, find_targets, unwrapped
from torch_slba.rotations.trained import forget_start, note_as_rewritten, note_start


def add_rotations(
    model: nn.Module, targets: str | Iterable[str], block_size: int = 16
) -> list[nn.Parameter]:
    """Freeze `model` and put a trainable rotation on the input of each targeted layer.

    A layer with weight W then computes with W R, where R is block-diagonal, orthogonal, and the
    identity at first. This is orthogonal fine-tuning (Qiu et al., 2023), with the blocks kept on
    the manifold itself. If an error is raised, the model is as it was.

    Args:
        model: Changed in place. It may be quantized by bitsandbytes, torchao or `quantize_dynamic`,
            offloaded by Accelerate, or sharded by FSDP2.
        targets: As PEFT's `target_modules`: a list of names, each matching a whole dotted name
            or its end; a regular expression for the whole name; or "all-linear". The layers may
            be `Linear`, `Conv2d` or transformers' `Conv1D`.
        block_size: Must divide each layer's input width. A layer of width n gains
            n (block_size − 1) / 2 degrees of freedom.

    Returns:
        One `geoopt.ManifoldParameter` a layer, of shape (blocks, block_size, block_size), in
        float32 (float64 for a float64 layer). Pass the list to the optimizer.
    """
    if not isinstance(block_size, Integral) or block_size < 2:
        raise ValueError(f"block_size must be an integer of at least 2, not {block_size!r}.")
    model = unwrapped(model)
    if present := rotated_layers(model):
        raise ValueError(
            f"The model already has rotations (on '{next(iter(present))}'). Name all the targets "
            "in one call, or call merge_rotations(model) before adding more."
        )
    layers = find_targets(model, targets)
    offloads = find_offloads(model)
    counts = {
        name: count_blocks(name, layer, block_size, layer in offloads)
        for name, layer in layers.items()
    }
    freeze(model)
    return [
        attach_rotation(layer, counts[name], int(block_size), offloads.get(layer)).rotation
        for name, layer in layers.items()
    ]


def freeze(model: nn.Module) -> None:
    """Freeze the model, and note its values, from which `save_rotations` tells what was trained."""
    reshard(model)
    note_start(model)
    model.requires_grad_(False)


def merge_rotations(model: nn.Module) -> nn.Module:
    """Replace each rotated weight W by W R and remove the rotations, in place.

    The model keeps its outputs and the singular values of its weights, up to rounding, and gets
    back its own layer classes and `state_dict` keys. It stays frozen. If an error is raised, the
    model is as it was. Returns the model.
    """
    layers = require_rotated_layers(model)
    reshard(model)
    for name, layer in layers.items():
        if (storage := unwritable_storage(layer)) is not None:
            raise ValueError(
                f"The weight of '{name}' is {storage}, so it cannot take the product. Call "
                "save_rotations, load the model plainly, then load_rotations and merge there."
            )
        if (other := tied_to(layer, unwrapped(model))) is not None:
            raise ValueError(
                f"The weight of '{name}' is tied to '{other}', which a merge would change or "
                "untie. Keep the rotations apart with save_rotations, or first give one of the "
                "two its own copy of the weight (and, in transformers, set "
                "config.tie_word_embeddings = False)."
            )
    if (
        error := max(orthogonality_error(layer.rotation) for layer in layers.values())
    ) > DRIFT_TOLERANCE:
        warnings.warn(
            f"The rotations are off orthogonal by {error:.2g}, so the merge keeps the model's "
            f"outputs but not its singular values. {AVERAGING_CURE}",
            stacklevel=2,
        )
    for layer in layers.values():
        fold_rotation(layer)
        note_as_rewritten(layer)
    forget_start(model)
    return model


def rotated_layers(model: nn.Module) -> dict[str, RotatedLayer]:
    modules = unwrapped(model).named_modules()
    return {name: module for name, module in modules if isinstance(module, RotatedLayer)}


def require_rotated_layers(model: nn.Module) -> dict[str, RotatedLayer]:
    if layers := rotated_layers(model):
        return layers
    raise ValueError(
        "The model has no rotations: they were merged already, or never added. "
        "Call add_rotations or load_rotations first."
    )
