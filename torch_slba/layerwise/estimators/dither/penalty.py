"""The slope in a layer's weight where it is also used directly, as in a penalty.

It joins the layer's own factors, so that one step follows the sum of both slopes. It has passes of
its own, since the examples' dithers would drown it.
"""

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional as F

from torch_slba.arrays import Array
from torch_slba.layerwise.contracts.factors import Factors
from torch_slba.layerwise.contracts.parameters import TrainedParameters
from torch_slba.layerwise.contracts.runner import Request
from torch_slba.layerwise.contracts.shifts import Lazy
from torch_slba.layerwise.contracts.sites import Kind, Site
from torch_slba.layerwise.estimators.dither.scales import Scale
from torch_slba.layerwise.estimators.dither.shifts import Dither
from torch_slba.layerwise.estimators.dither.statistics import LossStatistics
from torch_slba.layerwise.estimators.dither.targets import Targets
from torch_slba.layerwise.layout.passes import Passes
from torch_slba.layerwise.numerics.draws import Draws
from torch_slba.transfers import on_host


class Penalty:
    """Most penalties' slopes lie along the weights, so two passes measure that part exactly.

    A loop then measures the rest, with no bias.
    """

    def __init__(
        self,
        members: TrainedParameters,
        passes: Passes,
        targets: Targets,
        vertices: Array,
        draws: Draws,
    ) -> None:
        scales = {site: Scale.starting_at(own).value for site, own in targets.penalized.items()}
        self._members, self._waiting = members, {site.weight for site in scales}
        self._dither = Dither(members, scales, targets.held, 0, draws)
        radius, positions = LossStatistics().narrow_radius(targets.rounding), sorted(self._waiting)

        def stretched(factor: float) -> Request:
            return Request(direct=Lazy(positions, lambda p: factor * members[p].parameter))

        requests = [self._dither.request(radius * vertex, {}, positions) for vertex in vertices]
        requests += [stretched(1 + radius), stretched(1 - radius)]
        own = [passes.run(request) for request in requests]
        losses, ours = passes.gather(own)
        # Each rank has signs of its own, and gives its examples' share of the mean.
        changes = (losses[1:] - losses[0])[:, ours].sum(1) / losses.shape[1]
        *around, longer, shorter = np.nan_to_num(changes, posinf=0, neginf=0)

        def overlap(request: Request) -> Tensor:
            weights = {position: members[position].widened() for position in positions}
            parts = [(w * (request.direct[p] - w)).sum() for p, w in weights.items()]
            return torch.stack([part.to(parts[0]) for part in parts]).sum()

        *overlaps, outward, inward = on_host([*map(overlap, requests)])
        self._along = float((longer - shorter) / (outward - inward)) if outward else 0.0
        rest = np.array(around) - self._along * np.array(overlaps)
        self._slopes = (vertices.T @ rest / (len(vertices) * radius))[None]

    def joined(self, site: Site, factors: Factors, gain: float) -> Factors:
        """With more rows, whose sum is ``gain`` times the slope. A tied weight gets them once."""
        if not self._waiting & site.positions or site.kind == Kind.ROTATION:
            return factors
        errors, inputs = factors
        weight, bias = (gain * self._take(position, errors) for position in site[:2])
        if site.kind == Kind.TABLE:
            rows = weight.view(-1, 1, site.outputs), torch.arange(site.inputs).to(inputs)
        else:
            shape = site.groups, site.outputs, site.inputs
            weight = weight.T if site.kind == Kind.TRANSPOSED and weight.ndim else weight
            slope = weight.reshape(shape) if weight.ndim else weight.expand(shape)
            if site.has_bias:
                slope = F.pad(slope, (0, 1))
                slope[..., -1] = bias.view(shape[:2]) if bias.ndim else bias
            units = torch.eye(slope.shape[-1], dtype=inputs.dtype, device=inputs.device)
            rows = slope.permute(2, 0, 1), units[:, None].expand(-1, site.groups, -1)
        return Factors(torch.cat([errors, rows[0]]), torch.cat([inputs, rows[1]]))

    def _take(self, position: int, like: Tensor) -> Tensor:
        """A parameter's slope, or else a zero with no axes."""
        if position not in self._waiting:
            return like.new_zeros(())
        self._waiting.remove(position)
        member = self._members[position]
        site, weights = member.direct_site, member.widened()
        rest = self._dither.combine(site, self._slopes) / self._dither.scales[site] ** 2
        return (self._along * weights + rest.view(weights.shape)).to(like)
