"""A move is a preconditioner P applied to a force.

The force is the measured gradient, the weight decay, and at finite κ a noise whose covariance is
the inverse of P. The move's noise then has the covariance P (docs/layerwise.md, "Finite κ").
"""

import math
from abc import ABC, abstractmethod

import torch
from torch import Tensor

from torch_slba.layerwise.contracts.factors import Factors, Sample, StepSize
from torch_slba.layerwise.contracts.parameters import TrainedParameter, TrainedParameters
from torch_slba.layerwise.contracts.shifts import LowRank, Turn
from torch_slba.layerwise.contracts.sites import Kind, Site
from torch_slba.layerwise.moves.metric import PLAIN, Metric, MetricRule, Moments, Statistics
from torch_slba.layerwise.moves.writing import Writer


class Move(ABC):
    """The direction of one site. It points uphill, and a StepSize gives it a sign and a length."""

    #: Whether it keeps the lengths of the layer's outputs.
    turns = False
    #: Flags of the entries of a directly dithered parameter that must not move.
    held: Tensor | None = None

    def __init__(
        self,
        site: Site,
        members: TrainedParameters,
        factors: Factors,
        statistics: Statistics,
        rule: MetricRule = PLAIN,
    ) -> None:
        self.site, self.member, self.factors = site, members.leader(site), factors
        self.bias = members[site.bias] if site.has_bias else None
        self._rule = rule
        self._precondition(statistics)

    @abstractmethod
    def _precondition(self, statistics: Statistics) -> None: ...

    @abstractmethod
    def effect(self, sample: Sample) -> Tensor:
        """The mean square that it changes the site's outputs by."""

    @abstractmethod
    def write(self, step: StepSize, writer: Writer) -> None: ...

    def preview(self, gain: float, rows: Tensor, count: int) -> LowRank | Turn:
        """What it would do to these rows of a call that has ``count`` rows."""
        raise NotImplementedError

    def boost_mean(self, sample: Sample, share: float) -> None:  # noqa: B027
        """Raise the effect along the inputs' mean to this share of the whole, if it has one."""

    def _metric(self, statistics: Statistics) -> Metric:
        moments = Moments(*(each.to(self.factors.errors) for each in statistics))
        damping = self._rule.rotation_damping if self.site.kind == Kind.ROTATION else 1.0
        return Metric(moments, self.site.has_bias, damping)

    def _noise(self, step: StepSize) -> Tensor | None:
        kappa = self.member.group.kappa
        return None if kappa == math.inf else (step.time_step / kappa).sqrt()

    def _as_parameter(self, matrices: Tensor) -> Tensor:
        """From (groups, outputs, inputs) to the weight's own shape."""
        if self.site.kind == Kind.TRANSPOSED:
            return matrices[0].T
        return matrices.reshape(self.member.parameter.shape)

    def _force(self) -> Tensor:
        return torch.einsum("ngo,ngi->goi", *self.factors)


def effect_of(matrices: Tensor, sample: Sample) -> Tensor:
    return (sample.inputs.transpose(0, 1) @ matrices.mT).square().mean()


def decay_rate(
    member: TrainedParameter, step: StepSize, least_eigenvalue: Tensor | float
) -> Tensor:
    """Bounded so that the decay alone never carries a weight past zero."""
    return (step.time_step * member.group.weight_decay).clamp_max(least_eigenvalue)


def tangent_of(
    member: TrainedParameter, points: Tensor, force: Tensor, step: StepSize, writer: Writer
) -> Tensor:
    """An ambient force as a tangent vector, with the decay and the noise of this time step."""
    geometry, group = member.geometry, member.group
    if group.weight_decay:
        force = force - decay_rate(member, step, 1.0) * points
    tangent = force if member.is_flat else geometry.manifold.egrad2rgrad(points, force)
    if group.kappa == math.inf:
        return tangent
    batch = points.shape[: points.ndim - geometry.ndim]
    normal = points.real.new_empty(*batch, member.coordinate_shape[-1])
    noise = geometry.tangent(points, normal.normal_(generator=writer.generator))
    return tangent + (step.time_step / group.kappa).sqrt() * noise
