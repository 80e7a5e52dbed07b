"""The paper's McShane interpolation of Brownian motion, over one step."""

import math

import numpy as np
import torch
from torch import Tensor

from torch_slba.arrays import Array
from torch_slba.dither.stream import Span, draw_normal
from torch_slba.transfers import on_device


class McShanePath:
    """The two curves sqrt(ε/κ) · (U¹, U²) on 0 ≤ s ≤ 1, which stay finite as κ → ∞.

    They are a straight drift plus one turn of a circle. With ``vertices``, the circle is widened
    until the polygon through that many equal steps encloses the area that the curve should.
    """

    def __init__(self, epsilon: float, kappa: float, vertices: int | None = None) -> None:
        # Twice the area is quadratic · amplitude² + linear · amplitude · drift, and must be π ε.
        quadratic, linear = 1 / (2 * math.pi), -1 / math.pi
        if vertices is not None:
            angle = 2 * math.pi / vertices
            quadratic *= math.sin(angle) / angle
        self.drift = math.sqrt(epsilon / kappa)
        middle = -linear * self.drift / (2 * quadratic)
        self.amplitude = middle + math.sqrt(middle**2 + math.pi * epsilon / quadratic)

    def position(self, s: float) -> Array:
        angle = 2 * math.pi * s
        circle = np.array([math.sin(angle), 1 - math.cos(angle)]) / (2 * math.pi)
        return self.drift * s + self.amplitude * circle

    def velocity(self, s: float) -> Array:
        angle = 2 * math.pi * s
        return self.drift + self.amplitude * np.array([math.cos(angle), math.sin(angle)])


class McShaneDither:
    """One step's pair of standard normal increments (w¹, w²) for each coordinate.

    The swap rule sorts them into four fixed vectors: w¹ where the two signs agree, w¹ where they
    differ, and the same for w². Every point of the step is a mix of those four.
    """

    def __init__(self, seed: int, step: int, keep: bool) -> None:
        self._key = (seed, step, "increments")
        self._kept: dict[Span, Tensor] | None = {} if keep else None

    def increments(self, span: Span) -> Tensor:
        """(w¹, w²), shaped (2, chains, size)."""
        return draw_normal(span, 2, *self._key)

    def coordinates(self, span: Span, weights: Array) -> Tensor:
        """Mix the four vectors by ``weights`` (chains, 4), into (chains, size)."""
        mix = on_device(weights[:, None], span.dtype, span.device)
        if self._kept is not None:
            if span not in self._kept:
                self._kept[span] = self._vectors(span)
            return torch.bmm(mix, self._kept[span])[:, 0]
        # The same sum, without the memory of the four vectors.
        first, second = self.increments(span)
        agree = first * second >= 0
        first.mul_(torch.where(agree, mix[..., 0], mix[..., 1]))
        return first.addcmul_(second, torch.where(agree, mix[..., 2], mix[..., 3]))

    def _vectors(self, span: Span) -> Tensor:
        first, second = self.increments(span)
        agree = first * second >= 0
        differ = ~agree
        return torch.stack([first * agree, first * differ, second * agree, second * differ], 1)
