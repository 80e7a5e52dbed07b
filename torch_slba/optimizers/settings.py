"""Checks of hyperparameters."""

import math
import numbers
from collections.abc import Container, Iterable, Sequence
from typing import Any

from torch import Tensor

#: The group keys that every optimizer has. Momentum is there for the schedulers that insist on it.
COMMON_DEFAULTS = {"weight_decay": 0.0, "maximize": False, "momentum": 0.0}

# What torch, its schedulers, the trainers and this package note in a group.
_BOOKKEEPING = {
    *("params", "param_names", "name", "run"),
    *("initial_lr", "max_lr", "min_lr", "swa_lr", "peak_lr", "initial_kappa"),
    *("base_momentum", "max_momentum"),
}


def unread_keys(group: dict[str, Any], read: Container[str]) -> list[str]:
    """The keys that ask for something which the optimizer does not do."""
    # A scheduler that cycles momentum does so unasked.
    is_cycled = "max_momentum" in group
    return [
        key
        for key, value in group.items()
        if (not is_cycled if key == "momentum" else key not in read and key not in _BOOKKEEPING)
        and not (value is None or _number(value) == 0)
    ]


def require_count(name: str, value: Any, least: int) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or value < least:
        raise ValueError(f"{name} must be an integer of at least {least}, but it is {value!r}.")
    return int(value)


def require_choice(name: str, value: Any, choices: Sequence[str]) -> str:
    if not isinstance(value, str) or value not in choices:
        options = ", ".join(map(repr, choices))
        raise ValueError(f"{name} must be one of {options}, but it is {value!r}.")
    return value


def require_buffers(buffers: Iterable[Tensor] | None) -> list[Tensor]:
    if buffers is None:
        return []
    if isinstance(buffers, Iterable) and not isinstance(buffers, Tensor):
        listed = list(buffers)
        if all(isinstance(buffer, Tensor) for buffer in listed):
            return listed
    raise TypeError("buffers must be an iterable of tensors, such as `model.buffers()`.")


def read_lr(group: dict[str, Any]) -> float:
    lr = _number(group["lr"])
    # Schedules that end at zero can miss it by a rounding error.
    if not -1e-12 < lr < math.inf:
        raise ValueError(f"lr must be a finite number of at least 0, but it is {group['lr']!r}.")
    return max(lr, 0.0)


def read_kappa(group: dict[str, Any]) -> float:
    kappa = _number(group["kappa"])
    if not kappa > 0:
        raise ValueError(
            f"kappa must be a positive number, but it is {group['kappa']!r}. It is an inverse "
            "temperature: use math.inf for no thermal noise."
        )
    return kappa


def read_weight_decay(group: dict[str, Any]) -> float:
    """The factor of an L2 penalty, ``weight_decay / 2 · ‖p‖²``, as in Adam and SGD."""
    decay = _number(group.get("weight_decay", 0.0))
    if not 0 <= decay < math.inf:
        raise ValueError(
            "weight_decay must be a finite number of at least 0, but it is "
            f"{group['weight_decay']!r}."
        )
    return decay


def read_maximize(group: dict[str, Any]) -> bool:
    maximize = group.get("maximize", False)
    if maximize not in (False, True):
        raise ValueError(f"maximize must be True or False, but it is {maximize!r}.")
    return bool(maximize)


def read_gain(group: dict[str, Any]) -> float:
    gain = _number(group["gain"])
    if not 0 < gain < math.inf:
        raise ValueError(f"gain must be a positive finite number, but it is {group['gain']!r}.")
    return gain


def _number(value: Any) -> float:
    is_number = isinstance(value, numbers.Real) or (
        isinstance(value, Tensor) and value.numel() == 1
    )
    return float(value) if is_number else math.nan
