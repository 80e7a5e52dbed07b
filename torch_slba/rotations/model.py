"""Adding rotations to a model, and folding them into its weights."""

import itertools
from collections.abc import Iterable
from numbers import Integral

from torch import Tensor, nn

from torch_slba.rotations.layer import RotatedLayer, attach_rotation, fold_rotation
from torch_slba.rotations.targets import count_blocks, find_targets, unwrapped


def add_rotations(
    model: nn.Module, targets: str | Iterable[str], block_size: int = 16
) -> list[nn.Parameter]:
    """Freeze `model` and put a trainable rotation on the input of each targeted layer.

    A layer with weight W then computes with W R, where R is block-diagonal, orthogonal, and the
    identity at first. This is orthogonal fine-tuning (Qiu et al., 2023), with the blocks kept on
    the manifold itself. If an error is raised, the model is as it was.

    Args:
        model: Changed in place.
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
    counts = {name: count_blocks(name, layer, block_size) for name, layer in layers.items()}
    model.requires_grad_(False)
    return [
        attach_rotation(layer, counts[name], int(block_size)).rotation
        for name, layer in layers.items()
    ]


def merge_rotations(model: nn.Module) -> nn.Module:
    """Replace each rotated weight W by W R and remove the rotations, in place.

    The model keeps its outputs and the singular values of its weights, up to rounding, and gets
    back its own layer classes and `state_dict` keys. It stays frozen. If an error is raised, the
    model is as it was. Returns the model.
    """
    layers = require_rotated_layers(model)
    for name, layer in layers.items():
        if (other := _tied_to(layer, unwrapped(model))) is not None:
            raise ValueError(
                f"The weight of '{name}' is tied to '{other}', which a merge would change or "
                "untie. Keep the rotations apart with save_rotations, or first give one of the "
                "two its own copy of the weight (and, in transformers, set "
                "config.tie_word_embeddings = False)."
            )
    for layer in layers.values():
        fold_rotation(layer)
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


def _tied_to(layer: RotatedLayer, model: nn.Module) -> str | None:
    """The name of a tensor of another module that shares memory with the layer's weight."""
    for prefix, module in model.named_modules():
        if module is not layer:
            tensors = itertools.chain(
                module.named_parameters(prefix, recurse=False),
                module.named_buffers(prefix, recurse=False),
            )
            for name, tensor in tensors:
                if _overlap(tensor, layer.frozen_weight):
                    return name
    return None


def _overlap(first: Tensor, second: Tensor) -> bool:
    if nn.parameter.is_lazy(first) or first.layout != second.layout:
        return False
    # Comparing storages would not do: weights loaded from one file may lie in a single one.
    start = max(first.data_ptr(), second.data_ptr())
    end = min(first.data_ptr() + first.nbytes, second.data_ptr() + second.nbytes)
    return first.device == second.device and start < end
