"""How `teach` can change a layer. Each ends as plain weights, which any tool loads."""

import math
from collections.abc import Callable
from typing import Any

from torch_slba.rotations import add_rotations, merge_rotations
from torch_slba.rotations.kinds import kind_of
from torch_slba.text.errors import InputError, explained

METHODS = {"rotations": "rotations", "lora": "LoRA adapters", "weights": "weights"}
LARGEST_BLOCK = 64


def make_trainable(model: Any, names: list[str], method: str, rank: int) -> Callable[[], Any]:
    """Returns the function that merges what was trained into the model's own weights."""
    layers = {name: model.get_submodule(name) for name in names}
    if method == "weights":
        for layer in layers.values():
            layer.requires_grad_()
        return lambda: None
    widths = []
    for name, layer in layers.items():
        if (kind := kind_of(type(layer))) is None:
            raise InputError(
                f"'{name}' is no linear layer. Give other --targets, or --method weights."
            )
        widths.append(layer.weight.shape[kind.weight_axis])
    if method == "lora":
        return add_lora(model, layers, rank)
    common = math.gcd(*widths)
    size = max(size for size in range(1, LARGEST_BLOCK + 1) if common % size == 0)
    if size == 1:
        raise InputError(
            f"No block of a rotation divides the widths {sorted(set(widths))}. Give --method lora."
        )
    try:
        add_rotations(model, names, size)
    except ValueError as error:
        raise InputError(str(error)) from None

    def merge() -> None:
        with explained("The rotations cannot be merged", "Choose other --targets or --model."):
            merge_rotations(model)

    return merge


def add_lora(model: Any, layers: dict[str, Any], rank: int) -> Callable[[], Any]:
    try:
        from peft import LoraConfig, get_peft_model
    except ImportError:
        raise InputError("--method lora needs PEFT. Run `pip install peft`.") from None
    is_transposed = any(type(layer).__name__ == "Conv1D" for layer in layers.values())
    config = LoraConfig(
        r=rank, lora_alpha=rank, target_modules=list(layers), fan_in_fan_out=is_transposed
    )
    with explained("PEFT cannot put LoRA on these layers", "Choose another --method."):
        # The adapters go into the model itself.
        return get_peft_model(model, config).eval().merge_and_unload
