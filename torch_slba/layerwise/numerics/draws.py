"""A step's private random numbers. They depend on the key and on the order of the requests."""

import torch
from torch import Tensor

from torch_slba.dither.stream import Span, generator_for


class Draws:
    def __init__(self, *key: int | str) -> None:
        self._key = key
        self._generators: dict[torch.device, torch.Generator] = {}

    def generator(self, device: torch.device) -> torch.Generator:
        if device not in self._generators:
            span = Span(len(self._generators), 0, 1, torch.float32, device)
            self._generators[device] = generator_for(span, "layerwise", *self._key)
        return self._generators[device]

    def signs(self, rows: int, columns: int, device: torch.device) -> Tensor:
        """Fair signs, in one byte each."""
        bits = torch.empty(rows, columns, dtype=torch.int8, device=device)
        return bits.random_(2, generator=self.generator(device)).mul_(2).sub_(1)
