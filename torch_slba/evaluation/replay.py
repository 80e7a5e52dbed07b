"""Making every evaluation of a step see the same random numbers and the same buffers."""

from collections.abc import Iterable, Sequence

import torch
from torch import Tensor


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
