"""Stretching weights that start far too small, where the losses allow it.

All lengths are relative to a layer's outputs, so such weights would take hundreds of steps to grow.
"""

import math
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_slba.arrays import Array
from torch_slba.layerwise.contracts.parameters import TrainedParameters
from torch_slba.layerwise.contracts.runner import Request
from torch_slba.layerwise.contracts.shifts import Lazy
from torch_slba.layerwise.contracts.sites import ABSENT, Kind, Site
from torch_slba.layerwise.layout.passes import Passes
from torch_slba.layerwise.run import LayerwiseRun
from torch_slba.layerwise.updates import Outcome
from torch_slba.transfers import on_host


class TinyRule(NamedTuple):
    """A size is the RMS of a weight times the root of its inputs. Without: `tiny_start`."""

    tiny: float = 0.05
    #: The sizes that are tried, in turn. Torch's layers start at 0.58.
    sizes: tuple[float, ...] = (0.5, 0.17, 0.06)
    #: The mean loss may rise by this share of itself, and by this share of the RMS change.
    harmless_share: float = 0.01
    harmless_bias: float = 0.75


RULE = TinyRule()


def stretch_tiny_weights(
    run: LayerwiseRun, sites: Iterable[Site], members: TrainedParameters, passes: Passes
) -> Outcome | None:
    """A step that does only that, or None if no weight is tiny or the losses need them so."""
    if not (tiny := _tiny_sizes(sites, members)):
        return None
    sign = -1 if members[next(iter(tiny))].group.maximize else 1
    for size in RULE.sizes:

        def stretched(position: int, size: float = size) -> Tensor:
            return members[position].parameter * (size / tiny[position])

        own = passes.run(Request(weights=Lazy(tiny, stretched)))
        before, after = passes.gather([own])[0]
        rises = sign * (after - before)
        bounds = RULE.harmless_share * abs(before.mean()), RULE.harmless_bias * _rms(rises)
        if np.isfinite(after).all() and rises.mean() <= min(bounds):
            return Outcome(run, [own], replaced=Lazy(tiny, stretched))
    return None


def _rms(values: Array) -> float:
    return math.sqrt(np.square(values).mean())


def _tiny_sizes(sites: Iterable[Site], members: TrainedParameters) -> dict[int, float]:
    inputs = {}
    for site in sites:
        if site.weight != ABSENT and site.kind not in (Kind.GAIN, Kind.ROTATION):
            member = members[site.weight]
            if member.is_flat and member.parameter.ndim > 1:
                is_layer = site.kind in (Kind.MATRIX, Kind.TRANSPOSED)
                inputs[site.weight] = site.inputs if is_layer else member.parameter.shape[-1]
    norms = [torch.linalg.vector_norm(members[position].widened()).float() for position in inputs]
    sizes = {
        position: float(norm) * math.sqrt(count / members[position].parameter.numel())
        for (position, count), norm in zip(
            inputs.items(), on_host(norms) if norms else (), strict=True
        )
    }
    return {position: size for position, size in sizes.items() if 0 < size < RULE.tiny}
