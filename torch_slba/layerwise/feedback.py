"""Letting each example's dither serve all the others, through the readout.

A layer's δ is Jᵀe, with e the loss's slope in the readout and J the readout's slope in the layer's
outputs. e differs from one example to the next, but is short, and one step measures it. J is long,
but much of it is common to the examples, so its mean is learnt from all examples and steps.
"""

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from torch import Tensor

from torch_slba.arrays import Array
from torch_slba.layerwise.dither import Dither
from torch_slba.layerwise.sites import Site
from torch_slba.layerwise.step_length import SLOW_SHARE, newest_share
from torch_slba.layerwise.team import Team
from torch_slba.transfers import on_device, on_host

# Bounds the fit of e where the readout hardly responds, relative to its mean response.
_RIDGE = 1e-3


class Jacobian(NamedTuple):
    """The running mean of a site's J, for a dither of unit radius."""

    steps: int
    #: Shaped (the readout's width, the site's width).
    mean: Tensor
    #: The variance that the dither leaves in each entry.
    noise: float

    def blended(self, sample: Tensor, noise: float) -> "Jacobian":
        share = newest_share(self.steps, SLOW_SHARE)
        noise = (1 - share) ** 2 * self.noise + share**2 * noise
        return Jacobian(self.steps + 1, self.mean.to(sample).lerp(sample, share), noise)

    def signal(self, mean_square: float) -> float:
        """An entry's mean square without its noise, but no less than that figure's error."""
        return max(mean_square - self.noise, self.noise * math.sqrt(2 / self.mean.numel()))


class Feedback:
    """One step's. ``slopes`` are the readout's, shaped (this rank's examples, modes, width)."""

    def __init__(
        self, known: Mapping[Site, Jacobian | None], slopes: Array, dither: Dither, team: Team
    ) -> None:
        self._slopes, self._dither = slopes, dither
        counts, squares = zip(*team.gather((len(slopes), np.square(slopes).sum())), strict=True)
        examples, (_, modes, width) = sum(counts), slopes.shape
        squared_size = sum(squares) / examples
        #: With this step's measurements.
        self.jacobians: dict[Site, Jacobian] = {}
        for site, old in known.items():
            sample = team.sum(dither.correlate(site, slopes / examples))
            old = old or Jacobian(0, sample, 0.0)
            self.jacobians[site] = old.blended(sample, squared_size / (examples * modes * width))

        # Wiener's filter: each mean counts by its share of signal.
        self._trust, explained = {}, 0.0
        sizes = on_host([each.mean.square().mean() for each in self.jacobians.values()])
        for (site, jacobian), size in zip(self.jacobians.items(), sizes, strict=True):
            signal = jacobian.signal(float(size))
            self._trust[site] = signal / (signal + jacobian.noise)
            explained += self._trust[site] * signal * jacobian.mean.numel() / squared_size
        # So does the rest of δ, of which this step's slopes are all that is known.
        measured = examples * modes
        self._rest_share = measured / (measured + sum(site.width for site in known))
        # This restores the mean descent that the two filters take away.
        self._gain = 1 / (self._rest_share + (1 - self._rest_share) * min(explained, 1))

    def split(self, ends: Array) -> Array:
        """Take on what the means explain of the ends, (examples, modes), and return the rest."""
        self._errors = _fit(self._slopes, ends)
        modes = ends.shape[1]
        parts = [self._dither.project(site, self._common(site), modes) for site in self.jacobians]
        return self._gain * self._rest_share * (ends - on_host(parts).sum(0))

    def displacements(self, site: Site) -> Tensor:
        """The part that ``split`` took on, relative to the site's scale."""
        _, modes, width = self._slopes.shape
        # Too few modes see only their share of a wide readout.
        return self._gain * max(width / modes, 1) * self._common(site)

    def _common(self, site: Site) -> Tensor:
        mean = self.jacobians[site].mean
        return self._trust[site] * on_device(self._errors, mean.dtype, mean.device) @ mean


def _fit(slopes: Array, ends: Array) -> Array:
    """For each example, the least e with slopes @ e = ends. The readout's units do not matter."""
    _, modes, width = slopes.shape
    units = np.sqrt(np.square(slopes).mean((0, 1)))
    units[units == 0] = 1
    slopes = slopes / units
    gram = slopes @ slopes.transpose(0, 2, 1)
    sizes = np.trace(gram, axis1=1, axis2=2) / min(modes, width)
    gram += _RIDGE * np.where(sizes > 0, sizes, 1)[:, None, None] * np.eye(modes)
    errors = np.einsum("imc,im->ic", slopes, np.linalg.solve(gram, ends[..., None])[..., 0])
    return errors / units
