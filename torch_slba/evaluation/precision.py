"""Full precision for the geometry, and the user's own precision for the closure."""

from collections.abc import Iterable

import torch


class Precision:
    """Switches between the two. It does nothing unless the user has lowered the precision."""

    def __init__(self, devices: Iterable[torch.device]) -> None:
        self._autocast = [
            kind
            for kind in {"cpu", *(device.type for device in devices)}
            if torch.amp.is_autocast_available(kind) and torch.is_autocast_enabled(kind)
        ]
        # `torch.set_float32_matmul_precision` sets these two.
        backends = (torch.backends.cuda.matmul, torch.backends.mkldnn.matmul)  # type: ignore[attr-defined]
        self._matmuls = [
            (backend, backend.fp32_precision)
            for backend in backends
            if backend.fp32_precision in ("tf32", "bf16")
        ]

    def use_full(self) -> None:
        for kind in self._autocast:
            torch.set_autocast_enabled(kind, False)
        for backend, _ in self._matmuls:
            backend.fp32_precision = "ieee"

    def use_users(self) -> None:
        for kind in self._autocast:
            torch.set_autocast_enabled(kind, True)
        for backend, precision in self._matmuls:
            backend.fp32_precision = precision
        # An enclosing autocast block keeps casts of the weights, which would hide every probe.
        torch.clear_autocast_cache()
