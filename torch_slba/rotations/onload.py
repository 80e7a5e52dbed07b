"""Bringing the trainable parameters of an offloaded model into memory."""

from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from torch_slba.rotations.layer import RotatedLayer, on_stiefel
from torch_slba.rotations.offload import Offload, find_offloads


def onload_trainable(model: nn.Module) -> list[nn.Parameter]:
    """Keep every trainable parameter of a model that Accelerate offloads on its execution device.

    Call it before building the optimizer. An offloaded parameter is fetched anew for each pass,
    so it cannot be trained. LoRA adapters that PEFT added to offloaded layers have no values at
    all, and are initialised here as their config says. The frozen weights stay offloaded. If an
    error is raised, the model is as it was.

    Returns:
        The trainable parameters. Those that were offloaded are new objects.
    """
    offloads = find_offloads(model)
    initialisations = _empty_adapters(model, offloads)
    stored: dict[Tensor, list[tuple[Offload, str]]] = {}
    for prefix, module in model.named_modules():
        for name, parameter in module.named_parameters(recurse=False, remove_duplicate=False):
            if parameter.requires_grad and parameter.is_meta and module not in initialisations:
                if module not in offloads:
                    raise ValueError(
                        f"'{name}' of '{prefix}' is on the meta device, and no offloaded value "
                        "exists for it. Create it before offloading the model, or freeze it."
                    )
                stored.setdefault(parameter, []).append((offloads[module], name))

    values = [offload.fetch(name) for (offload, name), *_ in stored.values()]
    for owners, value in zip(stored.values(), values, strict=True):
        keep_in_memory(owners, value)
    for initialise in dict.fromkeys(initialisations.values()):
        initialise()
    return [parameter for parameter in model.parameters() if parameter.requires_grad]


def keep_in_memory(owners: list[tuple[Offload, str]], value: Tensor) -> None:
    """Replace one offloaded parameter, under each of its tied names, by a copy of `value`."""
    first, name = owners[0]
    old = first.module._parameters[name]
    assert old is not None
    value = value.detach().to(first.device, old.dtype, copy=True)
    is_rotation = isinstance(first.module, RotatedLayer) and name == "rotation"
    parameter = (on_stiefel if is_rotation else nn.Parameter)(value, old.requires_grad)
    for offload, name in owners:
        offload.module._parameters[name] = parameter
        offload.exempt(name)


def _empty_adapters(
    model: nn.Module, offloads: dict[nn.Module, Offload]
) -> dict[nn.Module, Callable[[], None]]:
    """For each factor of a LoRA adapter that has no values, what gives its adapter some."""
    configs: Any = next((m.peft_config for m in model.modules() if hasattr(m, "peft_config")), {})
    found: dict[nn.Module, Callable[[], None]] = {}
    for layer in model.modules():
        offload = offloads.get(layer._modules.get("base_layer"))  # type: ignore[arg-type]
        for adapter, config in configs.items() if offload else ():
            if adapter not in getattr(layer, "lora_A", ()):
                continue
            factors = [layer.get_submodule(f"lora_{side}.{adapter}") for side in "AB"]
            # Other schemes start from the frozen weight, which PEFT saw without its values.
            scheme = config.init_lora_weights
            is_empty = factors[0].weight.is_meta and factors[0] not in offloads
            if offload and is_empty and scheme in (True, "gaussian"):
                initialise = partial(_initialise, layer, adapter, factors, scheme, offload.device)
                found |= dict.fromkeys(factors, initialise)
    return found


def _initialise(
    layer: nn.Module, adapter: str, factors: list[nn.Module], scheme: object, device: torch.device
) -> None:
    for factor in factors:
        factor.to_empty(device=device)
    layer.reset_lora_parameters(adapter, scheme)  # type: ignore[operator]
