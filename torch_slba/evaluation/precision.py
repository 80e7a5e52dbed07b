"""Full precision for the geometry, and the user's own precision for the closure."""

from collections.abc import Callable, Iterable
from functools import partial
from typing import Any, NamedTuple

import torch


class _Switch(NamedTuple):
    """A setting of the precision of float32 matrix products."""

    set: Callable[[str], None]
    users: str
    full: str


class Precision:
    """Switches between the two. It does nothing unless the user has lowered the precision."""

    def __init__(self, devices: Iterable[torch.device]) -> None:
        kinds = {"cpu", *(device.type for device in devices)}
        self._kinds = [kind for kind in kinds if torch.amp.is_autocast_available(kind)]
        self._autocast = [kind for kind in self._kinds if torch.is_autocast_enabled(kind)]
        self._matmuls = _lowered_matmuls()

    def autocast_rounding(self) -> float:
        """The relative precision to which autocast rounds weights at this moment, or 0."""
        enabled = filter(torch.is_autocast_enabled, self._kinds)
        return max((torch.finfo(torch.get_autocast_dtype(k)).eps for k in enabled), default=0.0)

    def use_full(self) -> None:
        for kind in self._autocast:
            torch.set_autocast_enabled(kind, False)
        for switch in self._matmuls:
            switch.set(switch.full)

    def use_users(self) -> None:
        for kind in self._autocast:
            torch.set_autocast_enabled(kind, True)
        for switch in self._matmuls:
            switch.set(switch.users)
        # An enclosing autocast block keeps casts of the weights, which would hide every probe.
        torch.clear_autocast_cache()


def _lowered_matmuls() -> list[_Switch]:
    backends: Any = torch.backends
    if not hasattr(backends, "fp32_precision"):
        # In torch 2.6, one setting serves all backends.
        users = torch.get_float32_matmul_precision()
        switch = _Switch(torch.set_float32_matmul_precision, users, "highest")
        return [switch] if users != switch.full else []
    switches = []
    for backend in (backends.cuda.matmul, backends.mkldnn.matmul):
        users = backend.fp32_precision
        if users in ("tf32", "bf16"):
            # A backend that inherits its setting must go on inheriting it.
            backend.fp32_precision = "none"
            users = "none" if backend.fp32_precision == users else users
            backend.fp32_precision = users
            switches.append(_Switch(partial(setattr, backend, "fp32_precision"), users, "ieee"))
    return switches
