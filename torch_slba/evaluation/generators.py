"""Giving each call of a step the same numbers from the global random generators.

A loader's thread may draw from them too, and a rewind would make it repeat its batches. So a
generator is rewound only while the closure seems to draw from it, and is left past all draws.
"""

import pickle
import random
import threading
from collections.abc import Callable, Iterable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch


class Generator(NamedTuple):
    get_state: Callable[[], Any]
    set_state: Callable[[Any], Any]


States = dict[Generator, Any]

_HOST_GENERATORS = (
    Generator(torch.get_rng_state, torch.set_rng_state),
    Generator(random.getstate, random.setstate),
    Generator(partial(np.random.get_state, legacy=False), np.random.set_state),
)


class Rewinder:
    def __init__(self) -> None:
        self._starts: States = {each: each.get_state() for each in _HOST_GENERATORS}
        #: The state after each call so far.
        self._ends: dict[Generator, list[Any]] = {}

    def add(self, devices: Iterable[torch.device]) -> None:
        for device in devices:
            if device.type not in ("cpu", "meta"):
                backend = torch.get_device_module(device)
                get_state = partial(backend.get_rng_state, device)
                generator = Generator(get_state, partial(backend.set_rng_state, device=device))
                self._starts[generator] = get_state()

    def states(self) -> States:
        return {generator: generator.get_state() for generator in self._starts}

    def jump_to(self, states: States) -> None:
        """Make the draws of a part of the closure that is skipped."""
        for generator in self._starts.keys() & states.keys():
            generator.set_state(states[generator])

    def note_call(self) -> None:
        """A call of the closure has ended."""
        for generator, state in self.states().items():
            if _key(state) != _key(self._starts[generator]):
                self._ends.setdefault(generator, []).append(state)
            elif generator not in self._ends or threading.active_count() > 1:
                # Any earlier draws were another thread's.
                self._leave(generator)

    def rewind(self) -> None:
        self.jump_to(self._starts)

    def finish(self) -> None:
        for generator in list(self._starts):
            self._leave(generator)

    def _leave(self, generator: Generator) -> None:
        del self._starts[generator]
        if ends := self._ends.pop(generator, None):
            # The closure's own draws end alike in each call. A rare end includes another thread's.
            keys = [*map(_key, ends)]
            generator.set_state(ends[keys.index(min(dict.fromkeys(keys), key=keys.count))])


def _key(state: Any) -> bytes:
    if not isinstance(state, torch.Tensor):
        return pickle.dumps(state)
    # Even an accelerator's generator keeps its state on the host, so nothing waits here.
    with torch._C.DisableTorchFunction():
        return np.from_dlpack(state).tobytes()
