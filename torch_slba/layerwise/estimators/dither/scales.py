"""The size of each site's outputs: the s of docs/layerwise.md, which all else is relative to."""

import math
from collections.abc import Iterable, Mapping
from typing import NamedTuple

import torch
from torch import Tensor

from torch_slba.layerwise.contracts.parameters import TrainedParameter, TrainedParameters
from torch_slba.layerwise.contracts.sites import Kind, Site
from torch_slba.layerwise.numerics import outliers
from torch_slba.layerwise.numerics.running import SLOW, newest_weight
from torch_slba.transfers import on_host


class BalanceRule(NamedTuple):
    """Larger scales for the sites that hold a run back. Without: `balance`.

    All sites share one relative length, which the most sensitive of them limits. In a recurrent
    network that leaves the others almost still.
    """

    largest_boost: float = 8.0
    #: A measurement costs a pass for each site, so it waits for this many loops for each.
    loops_per_site: int = 2


RULE = BalanceRule()


class Sizes(NamedTuple):
    """Mean absolute values. An RMS would follow the few huge features that transformers have."""

    output: float
    input: float


class Scale(NamedTuple):
    first: float
    running: float
    #: Raises it where the loss responds far less than at another site.
    boost: float = 1.0
    #: The steps that it has seen.
    uses: int = 0

    @classmethod
    def starting_at(cls, sizes: Sizes) -> "Scale":
        # An output that starts at zero, as LoRA's does, takes the size of its input.
        return cls(sizes.output or sizes.input or 1.0, sizes.output)

    @property
    def value(self) -> float:
        return self.boost * max(self.first, self.running)

    def blended(self, sizes: Sizes, is_sampling: bool) -> "Scale":
        size = min(sizes.output, outliers.RULE.largest_ratio * max(self.first, self.running))
        change = newest_weight(self.uses, SLOW, is_sampling) * (size - self.running)
        return self._replace(running=self.running + change, uses=self.uses + 1)


def is_balance_due(sites: int, loops: int) -> bool:
    """Each time that the run has doubled in length."""
    return sites > 1 and loops.bit_count() == 1 and loops >= RULE.loops_per_site * sites


def boosts(responses: Mapping[Site, float]) -> dict[Site, float]:
    """Factors on the sites' scales that make the losses respond alike to the dither of each."""
    largest = max(responses.values())
    return {
        site: min(largest / response, RULE.largest_boost) if response else 1.0
        for site, response in responses.items()
    }


def measure_sizes(
    rows: Mapping[Site, list[tuple[Tensor, Tensor]]],
    direct: Iterable[TrainedParameter],
    members: TrainedParameters,
    examples: int,
) -> dict[Site, Sizes]:
    """Of the sites whose ``rows`` a survey measured, and of these parameters, with one wait."""
    figures = {
        site: torch.stack([_bounded_mean(own, examples) for own in zip(*calls, strict=True)])
        for site, calls in rows.items()
    }
    for member in direct:
        parameter = member.parameter
        size = torch.linalg.vector_norm(member.widened()) / math.sqrt(parameter.numel())
        # What a layer with this many inputs would start from.
        usual = parameter.shape[-1] ** -0.5 if parameter.ndim > 1 else 1.0
        figures[member.direct_site] = torch.stack([size, torch.full_like(size, usual)]).float()
    values = on_host(list(figures.values())).tolist() if figures else []
    sizes = {site: Sizes(*pair) for site, pair in zip(figures, values, strict=True)}
    for site in sizes:
        if site.kind == Kind.TABLE and members.leader(site).geometry.ndim:
            # A point's coordinates say nothing of a curved space. Its unit is a distance of 1.
            sizes[site] = Sizes(*2 * [site.outputs**-0.5])
    return sizes


def _bounded_mean(calls: tuple[Tensor, ...], examples: int) -> Tensor:
    sizes = torch.cat([rows.to(calls[0].device) for rows in calls]).nan_to_num_()
    return sizes.minimum(outliers.largest_size(sizes, examples)).mean()
