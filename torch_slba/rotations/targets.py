"""Finding the layers that a user names, and checking that each can take a rotation."""

import re
import warnings
from collections.abc import Collection, Iterable
from typing import Any

from torch import nn
from torch.optim.swa_utils import AveragedModel

from torch_slba.rotations.heads import output_head
from torch_slba.rotations.kinds import kind_of
from torch_slba.rotations.layer import bound_forwards
from torch_slba.rotations.quantized import has_quantized_class, is_dynamic, is_quantized
from torch_slba.rotations.storage import is_sharded


def unwrapped(model: nn.Module) -> nn.Module:
    """The model inside torch.compile, DDP and AveragedModel, which would prefix every name."""
    while True:
        if isinstance(model, nn.parallel.DistributedDataParallel | nn.DataParallel | AveragedModel):
            model = model.module
        elif "_orig_mod" in model._modules:
            model = model.get_submodule("_orig_mod")
        else:
            return model


def find_targets(model: nn.Module, targets: str | Iterable[str]) -> dict[str, nn.Module]:
    """The modules that match, by PEFT's rules for `target_modules`; a shared one comes once."""
    modules = dict(model.named_modules(remove_duplicate=False))
    if kind_of(type(model)) is None:
        del modules[""]
    is_all = isinstance(targets, str) and targets.lower() == "all-linear"
    targets = targets if isinstance(targets, str) else list(targets)
    names = _all_linear(model, modules) if is_all else matching_names(modules, targets)
    if not names:
        rule = " A string must match a whole dotted name; a list matches the ends of names."
        raise ValueError(
            f"No layer matches targets={targets!r}.{rule if isinstance(targets, str) else ''} "
            f"Layers that can be rotated: {_suggestions(model)}."
        )
    chosen = {id(modules[name]) for name in names}
    return {name: module for name, module in model.named_modules() if id(module) in chosen}


def matching_names(names: Collection[str], targets: str | Iterable[str]) -> list[str]:
    """Those that a regular expression matches whole, or that end in a name of a list."""
    if isinstance(targets, str):
        try:
            return [*filter(re.compile(targets).fullmatch, names)]
        except re.error as error:
            raise ValueError(
                f"targets={targets!r} is not a valid regular expression: {error}."
            ) from None
    ends = list(targets)
    if not all(isinstance(end, str) for end in ends):
        raise TypeError("targets must be a list of layer names, or a regular expression.")
    found = [name for name in names if any(_ends_with(name, end) for end in ends)]
    if found and (unmatched := [e for e in ends if not any(_ends_with(n, e) for n in found)]):
        warnings.warn(f"No layer matches the targets {unmatched}.", stacklevel=4)
    return found


def count_blocks(name: str, layer: nn.Module, block_size: int, offloaded: bool) -> int:
    """How many blocks the layer's input takes. Raises if the layer cannot be rotated."""
    kind = kind_of(type(layer))
    if kind is None and ".quantized." in type(layer).__module__:
        raise ValueError(
            f"'{name}' is a quantized {type(layer).__name__}. Of torch's own quantized layers, "
            "only the Linear of `quantize_dynamic` can be rotated. Narrow the targets."
        )
    if kind is None:
        raise ValueError(
            f"'{name}' is a {type(layer).__name__}; only Linear, Conv2d and transformers' Conv1D "
            f"can be rotated. Narrow the targets. Such layers inside it: {_suggestions(layer)}."
        )
    _require_usable_weight(name, layer, offloaded)
    if hasattr(layer, "rotation"):
        raise ValueError(f"'{name}' has an attribute 'rotation' of its own. Leave it out.")
    width = weight_shape(layer)[kind.weight_axis]
    groups = layer.groups if isinstance(layer, nn.Conv2d) else 1
    if width % block_size:
        sizes = [size for size in range(2, width + 1) if width % size == 0]
        cure = f"Use one of {sizes}, or leave it out" if sizes else "Leave it out"
        raise ValueError(
            f"block_size={block_size} does not divide the input width {width} of '{name}'"
            f"{f' (in each of its {groups} groups)' if groups > 1 else ''}. {cure} of the targets."
        )
    return groups * width // block_size


def weight_shape(layer: Any) -> list[int]:
    """The shape of the weight's values, however they are packed."""
    if has_quantized_class(type(layer)):
        return [layer.out_features, layer.in_features]
    return list(layer._parameters["weight"].shape)


def _require_usable_weight(name: str, layer: nn.Module, offloaded: bool) -> None:
    weight = layer._parameters.get("weight")
    if is_dynamic(type(layer)):
        return
    quantized = is_quantized(layer)
    is_ordinary = type(weight) is nn.Parameter or is_sharded(weight)
    if weight is None or not (quantized or (is_ordinary and weight.is_floating_point())):
        raise ValueError(
            f"The weight of '{name}' is not a floating-point parameter: it is parametrized, "
            "pruned, complex, not yet initialised, or quantized by another library than "
            "bitsandbytes or torchao. Make it plain, or leave the layer out of the targets."
        )
    if weight.is_meta and not offloaded:
        raise ValueError(
            f"The weight of '{name}' is on the meta device, and Accelerate does not offload it. "
            "Load the model's weights first."
        )
    if quantized and "forward" in vars(layer) and not bound_forwards(layer):
        raise ValueError(
            f"The `forward` of the quantized layer '{name}' was replaced, and would skip the "
            "rotation. Add the rotations before whatever replaces it."
        )


def _ends_with(name: str, end: str) -> bool:
    return name == end or name.endswith(f".{end}")


def _all_linear(model: nn.Module, modules: dict[str, nn.Module]) -> list[str]:
    """Every Linear and Conv1D, less the output head of a transformers model."""
    head = output_head(model)
    return [
        name
        for name, module in modules.items()
        if kind_of(type(module)) and not isinstance(module, nn.Conv2d) and module not in head
    ]


def _suggestions(model: nn.Module) -> str:
    ends = {
        name.rpartition(".")[2]: None
        for name, module in model.named_modules()
        if kind_of(type(module))
    }
    return ", ".join(map(repr, list(ends)[:20])) or "none"
