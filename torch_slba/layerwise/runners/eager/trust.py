"""Whether skipping the calls before a cut keeps the losses of a shifted pass.

The cache compares only a module's arguments. But a trained layer's output may also reach a frozen
one through a hook or a buffer, and a frozen one may leave something behind for later code.
"""

import zlib
from collections.abc import Iterable, Mapping
from typing import NamedTuple

import numpy as np
from torch import nn

from torch_slba.arrays import Array
from torch_slba.evaluation.ranks import Ranks
from torch_slba.layerwise.runners.eager.cache import Cut
from torch_slba.layerwise.runners.eager.recorder import Recorder

# A kernel may round differently each time, by this share of what the shift changes.
_TOLERANCE = 1e-3


class Verdict(NamedTuple):
    is_sound: bool
    #: The step that measured it.
    step: int


class Trust:
    """Serves one step. ``verdicts`` are those of earlier ones, by the signatures of their cuts."""

    def __init__(self, verdicts: Mapping[int, Verdict], step: int, ranks: Ranks) -> None:
        self.verdicts, self._step, self._ranks = dict(verdicts), step, ranks

    def review(self, recorder: Recorder, cuts: Iterable[Cut], trained: list[int]) -> None:
        own = {cut: _signature(recorder, cut, trained) for cut in cuts}
        signatures, doubts = zip(*self._ranks.gather((own, recorder.is_doubtful)), strict=True)
        # Ranks must skip alike, since a layer may communicate.
        self._signatures = {
            cut: each for cut, each in own.items() if all(s[cut] == each for s in signatures)
        }
        self._is_doubtful = any(doubts)

    def is_sound(self, cut: Cut) -> bool | None:
        """None until a pass has shown it."""
        if (signature := self._signatures.get(cut)) is None:
            return False
        if (verdict := self.verdicts.get(signature)) is None:
            return None
        # A way around the cache may open later, as below a layer that starts at zero.
        is_old = self._is_doubtful and self._step >= max(2 * verdict.step, verdict.step + 1)
        return None if verdict.is_sound and is_old else verdict.is_sound

    def judge(self, cut: Cut, centre: Array, whole: Array, served: Array | None) -> None:
        """From a shifted pass's losses with no cache and with it, or None if it then raised."""
        change = np.abs(whole - centre).max()
        is_wrong = served is None or not np.abs(served - whole).max() <= _TOLERANCE * change
        signature = self._signatures[cut]
        assert signature is not None
        self.verdicts[signature] = Verdict(not self._ranks.any(is_wrong), self._step)


def _signature(recorder: Recorder, cut: Cut, trained: list[int]) -> int | None:
    """Tells what is skipped in one model from that in another. None if it is not worth skipping."""
    modules = {
        entry.module for entry in recorder.recording.entries.values() if cut not in entry.passed
    }
    if not any(_is_costly(each) for module in modules for each in module.modules()):
        return None
    kinds = sorted({type(module).__name__ for module in modules})
    return zlib.crc32(repr((cut.name, kinds, trained)).encode())


def _is_costly(module: nn.Module) -> bool:
    """Whether it multiplies by a matrix, or does what cannot be seen, as in another runtime."""
    if not type(module).__module__.startswith("torch.nn.modules."):
        return True
    weights = (each for each in module._parameters.values() if each is not None)
    return not isinstance(module, nn.Embedding) and any(each.ndim > 1 for each in weights)
