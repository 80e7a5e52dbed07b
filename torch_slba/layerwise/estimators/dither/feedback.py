"""Letting each example's dither serve all the others, through the readout.

A layer's δ is Jᵀe, with e the loss's slope in the readout and J the readout's slope in the layer's
outputs. e differs from one example to the next, but is short, and one step measures it. J is long,
but much of it is common to the examples, so its mean is learnt from all examples and steps.
This is equation (4) in docs/layerwise.md.
"""

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_slba.arrays import Array
from torch_slba.evaluation.ranks import Ranks
from torch_slba.layerwise.contracts.sites import Site
from torch_slba.layerwise.estimators.dither.signs import SignBlock
from torch_slba.layerwise.numerics.running import SLOW, newest_weight
from torch_slba.transfers import on_device, on_host

# Bounds the fit of e where the readout hardly responds, relative to its mean response.
_RIDGE = 1e-3
# A narrow layer's noise is often twice its expected size, which must not show as a signal.
_NOISE_MARGIN = 3


class Jacobian(NamedTuple):
    """The running mean of a site's J, for a dither of unit radius."""

    steps: int
    #: Shaped (the readout's width, the site's width).
    mean: Tensor
    #: The covariance that the dither leaves in each of its columns.
    noise: Tensor

    def blended(self, sample: Tensor, noise: Tensor) -> "Jacobian":
        share = newest_weight(self.steps, SLOW)
        noise = (1 - share) ** 2 * self.noise.to(noise) + share**2 * noise
        return Jacobian(self.steps + 1, self.mean.to(sample).lerp(sample, share), noise)

    def mean_squares(self, error_moment: Array) -> Tensor:
        """Of an entry of Jᵀe, and of the noise in it."""
        moment = on_device(error_moment, self.mean.dtype, self.mean.device)
        whole = (moment @ self.mean * self.mean).sum(0).mean()
        return torch.stack([whole, (moment * self.noise).sum()])


class Feedback:
    """Splits a step's errors into what the mean Jacobians explain, and the rest.

    ``slopes`` are the readout's, (this rank's examples, modes, width). ``ends`` are where the
    examples' equations end, (those examples, modes), and ``weights`` are the factors on their time
    steps. Only the rest keeps those: they tame its noise, but discount the labels that surprise, so
    a model that follows them grows too sure of itself.
    """

    def __init__(
        self,
        known: Mapping[Site, Jacobian | None],
        slopes: Array,
        ends: Array,
        weights: Array,
        blocks: list[SignBlock],
        ranks: Ranks,
    ) -> None:
        _, modes, width = slopes.shape
        self._errors, rows = _fit(slopes, ends / weights[:, None]), slopes.reshape(-1, width)
        parts = ranks.gather((len(slopes), rows.T @ rows, self._errors.T @ self._errors))
        examples, slope_moment, error_moment = (np.sum(p, 0) for p in zip(*parts, strict=True))
        #: With this step's measurements.
        self.jacobians: dict[Site, Jacobian] = {}
        noise_moment = slope_moment / (examples**2 * modes)
        sites = [site for block in blocks for site in block.columns]
        own = (each for block in blocks for each in block.correlate(slopes / examples).values())
        for site, sample in zip(sites, ranks.sum_each(own), strict=True):
            noise = on_device(noise_moment, sample.dtype, sample.device)
            old = known[site] or Jacobian(0, sample, noise)
            self.jacobians[site] = old.blended(sample, noise)

        explained = self._weigh(slope_moment / examples, error_moment)
        # The rest of δ counts by its share of signal too, and only this step has measured it.
        rest_share = examples * modes / (examples * modes + sum(site.width for site in known))
        # This restores the mean descent that the two shares take away.
        gain = 1 / (rest_share + (1 - rest_share) * min(explained, 1))
        # Too few modes see only a part of a wide readout.
        self._common_gain = gain * max(width / modes, 1)
        predicted = on_host([b.project([*map(self._common, b.columns)], modes) for b in blocks])
        #: In place of the ends.
        self.rest = gain * rest_share * (ends - weights[:, None] * predicted.sum(0))

    def errors(self, site: Site) -> Tensor:
        """What the rest leaves out, relative to the site's scale."""
        return self._common_gain * self._common(site)

    def _common(self, site: Site) -> Tensor:
        mean = self.jacobians[site].mean
        return self._trust[site] * on_device(self._errors, mean.dtype, mean.device) @ mean

    def _weigh(self, slope_moment: Array, error_moment: Array) -> float:
        """Trust each mean by its share of signal, as Wiener's filter does.

        Returns the share of the squared slopes that they explain. Only the directions that e takes
        count: a shift of all logits alike is easy to learn, and of no use.
        """
        self._trust, explained = dict.fromkeys(self.jacobians, 0.0), 0.0
        if not (total := np.vdot(slope_moment, error_moment)):
            return explained
        moment = error_moment / total
        product = moment @ slope_moment
        directions = 1 / np.vdot(product, product.T)
        squares = on_host([each.mean_squares(moment) for each in self.jacobians.values()])
        for site, (whole, noise) in zip(self.jacobians, squares, strict=True):
            # A signal too weak to measure is taken to be half of its standard error.
            signal = max(whole - noise, noise / math.sqrt(2 * directions * site.width))
            self._trust[site] = signal / (signal + noise)
            explained += self._trust[site] * signal * site.width
        return explained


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


def signals(jacobians: Mapping[Site, Jacobian]) -> dict[int, float]:
    """By position: the share of a site's measured effect on the readout that is not noise."""
    squares = [each.mean_squares(np.eye(len(each.mean))) for each in jacobians.values()]
    found: dict[int, float] = {}
    for site, (whole, noise) in zip(jacobians, on_host(squares) if squares else (), strict=True):
        signal = max(float(1 - _NOISE_MARGIN * noise / whole), 0.0) if whole else 0.0
        found |= {position: max(signal, found.get(position, 0.0)) for position in site.positions}
    return found
