"""Bounds on what one example, or one batch, can do to a step and to the running means."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_slba.arrays import Array


class OutlierRule(NamedTuple):
    """A size counts as at most ``largest_ratio`` times the usual one. Without: `outlier_bounds`."""

    largest_ratio: float = 10.0
    #: The usual size is the largest one left without an example's rows, or this share of all.
    suspect_share: float = 0.05


RULE = OutlierRule()


def largest_size(sizes: Tensor, examples: int) -> Tensor:
    """The bound on these sizes of rows. Those of zero, such as padding, do not count."""
    count, share = sizes.count_nonzero(), max((examples > 1) / max(examples, 1), RULE.suspect_share)
    suspects = (count * share - 1e-3).ceil().long().minimum(count - 1)
    ordered = sizes.sort(descending=True).values
    return RULE.largest_ratio * ordered.gather(0, suspects.clamp_min(0)[None])[0]


def bounding_factors(sizes: Array, usual: float = 0.0) -> Array:
    """Factors of at most 1 that bring the examples' sizes within bounds.

    A size may be usual in this batch, or in the earlier ones, which gave ``usual``.
    """
    bound = RULE.largest_ratio * usual
    if len(sizes) > 1 or not usual:
        bound = max(bound, float(largest_size(torch.from_numpy(sizes), len(sizes))))
    return bound / np.maximum(sizes, bound) if bound else np.ones_like(sizes)


def bounded_losses(
    centre: Array, probes: Array, response: float, spread: float
) -> tuple[Array, Array]:
    """With no example far from the others, in its response to the probes or in its loss."""
    changes, middle = probes - centre, np.quantile(centre, 0.5, method="lower")
    responses = bounding_factors(np.sqrt(np.square(changes).mean(0)), response)
    distances = bounding_factors(np.abs(centre - middle), spread)
    bounded = np.where(distances < 1, middle + distances * (centre - middle), centre)
    return bounded, np.where(responses * distances < 1, bounded + responses * changes, probes)
