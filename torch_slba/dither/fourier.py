"""The richer dither of AdaptiveSLBA: a closed loop with many Fourier modes."""

import functools
import math

import numpy as np
from torch import Tensor

from torch_slba.arrays import Array
from torch_slba.dither.stream import Span, draw_signs
from torch_slba.transfers import on_device

# With more coordinates than this, few runs would last for a whole sweep.
_LARGEST_SWEPT_SIZE = 2**15
# A lasting basis converges faster, and a new one frees a run that is caught on a kink.
_SWEEPS_PER_BASIS = 16


@functools.cache
def fourier_loop(modes: int, paired: bool = False) -> Array:
    """The real Fourier modes at ``modes + 1`` equal steps, as columns of mean 0, mean square 1.

    A ``paired`` loop has only odd modes, at ``2 · modes`` steps. Its halves are opposite.
    """
    probes = 2 * modes if paired else modes + 1
    return _hartley(np.outer(np.arange(probes), np.arange(1, probes, 1 + paired)), probes)


def _hartley(phase: np.ndarray, period: int) -> Array:
    return math.sqrt(2) * np.cos(2 * math.pi * (phase % period) / period - math.pi / 4)


class FourierDither:
    """Gives each coordinate one of the modes, in turn, and a random signed amplitude.

    The modes are therefore orthogonal directions. Within a sweep of ``size / modes`` steps, the
    amplitudes are fixed signs times successive rows of a Hartley matrix, so the directions of
    different steps are orthogonal too, and a sweep measures every direction exactly once.
    """

    def __init__(self, seed: int, size: int, probes: int, keep: bool, paired: bool = False) -> None:
        self.seed = seed
        self.paired = paired
        self.modes = min(probes // 2 if paired else probes - 1, size)
        self.sweep_length = math.ceil(size / self.modes)
        self._swept = size <= _LARGEST_SWEPT_SIZE
        self._keep = keep
        self._signs: dict[Span, tuple[int, Tensor]] = {}

    def amplitudes(self, span: Span, step: int) -> Tensor:
        """The amplitude of each coordinate, shaped (chains, size), with mean square 1."""
        if not self._swept:
            return self._draw(span, step)
        signs = self._draw(span, step // (self.sweep_length * _SWEEPS_PER_BASIS))
        row = _hartley(np.arange(self.sweep_length) * (step % self.sweep_length), self.sweep_length)
        entries = on_device(row, span.dtype, span.device)[:, None].expand(-1, self.modes).flatten()
        return signs * entries[span.offset : span.offset + span.size]

    def coordinates(self, span: Span, step: int, coefficients: Array) -> Tensor:
        """Combine the modes by ``coefficients`` (..., chains, modes), into (..., chains, size)."""
        first = span.offset % self.modes
        repeats = math.ceil((first + span.size) / self.modes)
        pattern = on_device(coefficients, span.dtype, span.device).tile(repeats)
        return pattern[..., first : first + span.size] * self.amplitudes(span, step)

    def _draw(self, span: Span, basis: int) -> Tensor:
        kept = self._signs.get(span)
        if kept is not None and kept[0] == basis:
            return kept[1]
        signs = draw_signs(span, self.seed, basis, "signs")
        if self._keep:
            self._signs[span] = (basis, signs)
        return signs
