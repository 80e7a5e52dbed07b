"""Noticing that every step is given the same batch.

Once the halves of such a batch have nothing more to teach each other, held-out probes stop the run.
But there are no other examples to protect, so the probes may then judge the move on its own.
"""

import zlib
from typing import NamedTuple

import torch
from torch import Tensor

from torch_slba.layerwise.probing.passes import Passes
from torch_slba.transfers import on_host

# So many entries of each of the model's arguments tell one batch from another.
_ENTRIES = 4096


class Repetition(NamedTuple):
    #: For how many steps the guide has stood still, and a checksum of the last one's losses.
    still_steps: int = 0
    losses: int | None = None
    #: A checksum of the model's arguments, while the batch is known to repeat.
    batch: int | None = None
    #: That of the last step, if it was asked for, and whether the step before had the same.
    arguments: int | None = None
    is_suspected: bool = False

    @property
    def is_known(self) -> bool:
        return self.batch is not None

    def updated(self, passes: Passes, stands_still: bool, compares: bool) -> "Repetition":
        """If it ``compares`` the arguments, it can suspect a repetition while the run moves."""
        new = self._confirmed(passes, stands_still)
        if new.is_known or not compares:
            return new._replace(is_suspected=new.is_known)
        arguments = _checksum(_arguments(passes), passes)
        return new._replace(arguments=arguments, is_suspected=arguments == self.arguments)

    def _confirmed(self, passes: Passes, stands_still: bool) -> "Repetition":
        if self.is_known:
            return self if _checksum(_arguments(passes), passes) == self.batch else Repetition()
        if not stands_still:
            return Repetition()
        # Equal losses show that the labels repeat too, which the model's arguments would not.
        if (losses := _checksum(passes.centre.tobytes(), passes)) != self.losses:
            return Repetition(self.still_steps + 1, losses)
        return Repetition(batch=_checksum(_arguments(passes), passes))


def _checksum(own: bytes, passes: Passes) -> int:
    return zlib.crc32(repr(passes.ranks.gather(zlib.crc32(own))).encode())


def _arguments(passes: Passes) -> bytes:
    """Those of the first call of a module. A later call's may depend on the weights."""
    given = next(iter(passes.caller.recorder.arguments.values()), None) or []
    tensors = [each.flatten() for each in given if isinstance(each, Tensor) and each.numel()]
    samples = [
        each[torch.arange(_ENTRIES, device=each.device) * len(each) // _ENTRIES].real.float()
        for each in tensors
    ]
    return on_host(samples).tobytes() if samples else b""
