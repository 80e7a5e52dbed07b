"""Making every evaluation of a step see the same random numbers and the same buffers."""

from collections.abc import Callable, Iterable, Sequence
from typing import Self, TypeVar

import torch
from torch import Tensor, nn

from torch_slba.evaluation.precision import Precision

Result = TypeVar("Result")


def persistent_buffers(model: nn.Module) -> list[Tensor]:
    """Buffers that hold state, such as running statistics; not masks and caches."""
    return [
        buffer
        for module in model.modules()
        for name, buffer in module.named_buffers(recurse=False)
        if name not in module._non_persistent_buffers_set
    ]


class Snapshot:
    """Torch's global random state and the values of the buffers, at one moment."""

    def __init__(self, devices: Iterable[torch.device], buffers: Sequence[Tensor]) -> None:
        self._host_state = torch.get_rng_state()
        self._device_states = [
            (device, torch.get_device_module(device).get_rng_state(device))
            for device in devices
            if device.type != "cpu"
        ]
        self._buffers = [(buffer, buffer.clone()) for buffer in buffers]

    def restore(self) -> None:
        torch.default_generator.set_state(self._host_state)
        for device, state in self._device_states:
            torch.get_device_module(device).set_rng_state(state, device)
        self.restore_buffers()

    def restore_buffers(self) -> None:
        for buffer, value in self._buffers:
            buffer.copy_(value)


class Replay:
    """Makes each call of one step start from the same state, in the user's precision.

    As a context manager, it leaves the random state and the buffers as ``keep_effects`` found them,
    or, after an exception, as they were.
    """

    def __init__(self, devices: Iterable[torch.device], buffers: Sequence[Tensor]) -> None:
        self.calls = 0
        self._devices = devices
        self._buffers = buffers
        self._precision = Precision(devices)
        self._before = self._after = Snapshot(devices, buffers)

    def __enter__(self) -> Self:
        self._precision.use_full()
        return self

    def __exit__(self, error_type: type[BaseException] | None, *_: object) -> None:
        self._precision.use_users()
        (self._before if error_type else self._after).restore()

    def call(self, function: Callable[[], Result]) -> Result:
        if self.calls:
            self._before.restore()
        self._precision.use_users()
        result = function()
        self._precision.use_full()
        self.calls += 1
        return result

    def keep_effects(self, finite: bool) -> None:
        """Make the last call the one whose effects outlast the step."""
        if not finite:
            # A bad batch must not spoil running statistics either.
            self._before.restore_buffers()
        self._after = Snapshot(self._devices, self._buffers)
