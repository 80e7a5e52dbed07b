"""From the measured displacements of a layer's outputs to a move of its parameters.

Each move is a preconditioner P applied to a force: the measured descent, the weight decay, and at
finite κ a noise whose covariance is the inverse of P. The move's noise then has covariance P.
"""

import math
from abc import ABC, abstractmethod
from typing import NamedTuple

import torch
from torch import Tensor

from torch_slba.geometry.stiefel import GrassmannGeometry, StiefelGeometry
from torch_slba.layerwise.layers import Kind
from torch_slba.layerwise.sites import ABSENT, Member, Members, Site
from torch_slba.layerwise.whitening import (
    DAMPING,
    Moments,
    Whitening,
    solve_lyapunov,
    with_constant,
)
from torch_slba.layerwise.writing import Writer

#: No temporary of a flat weight is larger.
CHUNK_ENTRIES = 2**20


class Factors(NamedTuple):
    """The descent force is Σ displacement ⊗ input over the first axis."""

    #: Shaped (rows, groups, outputs).
    displacements: Tensor
    #: Shaped (rows, groups, inputs), with a bias's constant last. For a table, the tokens.
    inputs: Tensor
    #: Inputs as the layer met them, without the constant. For a table, the tokens.
    sample: Tensor


class Pace(NamedTuple):
    #: Multiplies the measured descent.
    gain: Tensor
    #: The factor on the gradient in the mean move.
    time_step: Tensor


class Move(ABC):
    """The move of one site. ``statistics`` are its running ones, with this step's included."""

    statistics: tuple[Tensor, ...] = ()

    def __init__(self, site: Site, members: Members, factors: Factors) -> None:
        self.site = site
        self.member = members.leader(site)
        self.factors = factors
        self.bias = None if site.bias == ABSENT else members[site.bias]

    def observe(self, statistics: tuple[Tensor, ...], share: float) -> None:
        """Blend this step's inputs into the statistics, in which they get ``share``."""
        sample = self.factors.sample
        # A bias alone sees an input of zero.
        sample = sample if self.site.inputs else sample.new_zeros(1, 1, 1)
        moments = Moments.of(sample, self.site.outputs)
        self.moments = Moments(*statistics).blended(moments, share) if statistics else moments
        self.statistics = tuple(self.moments)

    @abstractmethod
    def prepare(self) -> Tensor:
        """Precondition the descent, and return the mean square that it changes the outputs by."""

    @abstractmethod
    def apply(self, pace: Pace, writer: Writer) -> None: ...

    def _noise(self, pace: Pace) -> Tensor | None:
        kappa = self.member.rule.kappa
        return None if kappa == math.inf else (pace.time_step / kappa).sqrt()

    def _as_parameter(self, matrices: Tensor) -> Tensor:
        """From (groups, outputs, inputs) to the weight's own shape."""
        if self.site.kind == Kind.TRANSPOSED:
            return matrices[0].T
        return matrices.reshape(self.member.parameter.shape)

    def _force(self) -> Tensor:
        return torch.einsum("ngo,ngi->goi", self.factors.displacements, self.factors.inputs)

    def _effect_of(self, matrices: Tensor) -> Tensor:
        return torch.einsum("goi,ngi->ngo", matrices, self.factors.sample).square().mean()


class FlatMove(Move):
    """A plain weight, with or without its bias. The move keeps its low rank until it is added."""

    def prepare(self) -> Tensor:
        displacements, inputs, sample = self.factors
        if not self.site.inputs:
            inputs, sample = inputs.new_zeros(len(inputs), 1, 2), inputs.new_zeros(1, 1, 1)
            inputs[..., -1:] = self.factors.inputs
        self._whitening = Whitening(self.moments, self.bias is not None)
        self._whitened = self._whitening.divide(inputs).transpose(0, 1)
        sample = sample if self.bias is None else with_constant(sample)
        sample, displacements = sample.transpose(0, 1), displacements.transpose(0, 1)
        if self._whitened.shape[2] * self.site.outputs < sample.shape[1] * len(inputs):
            return (sample @ (self._whitened.mT @ displacements)).square().mean()
        return (sample @ self._whitened.mT @ displacements).square().mean()

    def apply(self, pace: Pace, writer: Writer) -> None:
        site, noise = self.site, self._noise(pace)
        weight = None if site.weight == ABSENT else self.member.parameter
        if weight is not None and site.kind == Kind.TRANSPOSED:
            weight = weight.T
        bias = None if self.bias is None else self.bias.parameter
        size = max(CHUNK_ENTRIES // (site.inputs + 1), 1) if site.groups == 1 else site.width
        whitened = pace.gain * self._whitened
        for start in range(0, site.outputs, size):
            rows = slice(start, start + size)
            change = self.factors.displacements[..., rows].permute(1, 2, 0) @ whitened
            parts = [None if part is None else part[rows] for part in (weight, bias)]
            force = self._decay(parts, change, pace)
            if noise is not None:
                thermal = noise * self._whitening.draw(change.shape[1], writer.generator)
                force = thermal if force is None else force + thermal
            if force is not None:
                change += self._whitening.divide(force).transpose(0, 1)
            if parts[0] is not None:
                writer.add(parts[0], change[..., : site.inputs].reshape(parts[0].shape))
            if parts[1] is not None:
                writer.add(parts[1], change[..., -1].flatten())

    def _decay(self, parts: list[Tensor | None], change: Tensor, pace: Pace) -> Tensor | None:
        force = None
        columns = (slice(0, self.site.inputs), slice(-1, None))
        for member, part, column in zip((self.member, self.bias), parts, columns, strict=True):
            if member is not None and part is not None and member.rule.weight_decay:
                force = torch.zeros_like(change) if force is None else force
                rate = decay_rate(member, pace, self._whitening.least_eigenvalue)
                force[..., column] = -rate * part.reshape(*change.shape[:2], -1).to(change.dtype)
        return None if force is None else force.transpose(0, 1)


class OrthogonalMove(Move):
    """A weight with orthonormal columns, W(I + S) + K, with S skew and K orthogonal to W."""

    def prepare(self) -> Tensor:
        self._metric = self.moments.damped_matrix()
        self._points = self.member.widened()
        shape = (self.site.groups, self.site.outputs, self.site.inputs)
        is_transposed = self.site.kind == Kind.TRANSPOSED
        self._weight = self._points.T[None] if is_transposed else self._points.reshape(shape)
        self._descent = self._precondition(self._force())
        return self._effect_of(self._descent)

    def apply(self, pace: Pace, writer: Writer) -> None:
        # The weight's norm is constant, so its decay does nothing.
        change, noise = pace.gain * self._descent, self._noise(pace)
        if noise is not None:
            root = torch.linalg.cholesky_ex(self._metric).L
            normal = torch.empty_like(change).normal_(generator=writer.generator)
            change += noise * self._precondition(normal @ root.mT)
        tangent = self._as_parameter(change)
        self.member.parameter.copy_(writer.moved(self.member, self._points, tangent))

    def _precondition(self, force: Tensor) -> Tensor:
        # A rotated layer is dithered before R, so its force already is in the frame of S.
        along = force if self.site.kind == Kind.ROTATION else self._weight.mT @ force
        change = self._weight @ solve_lyapunov(self._metric, (along - along.mT) / 2)
        if self.site.outputs > self.site.inputs:
            tilt = force - self._weight @ along
            change += torch.linalg.solve_ex(self._metric, tilt, left=False).result
        return change


class CurvedMove(Move):
    """A weight on any other manifold, in that manifold's own metric."""

    def prepare(self) -> Tensor:
        self._descent = self._force() / self.moments.mean_eigenvalue()
        return self._effect_of(self._descent)

    def apply(self, pace: Pace, writer: Writer) -> None:
        points = self.member.widened()
        pace = pace._replace(time_step=pace.time_step / self.moments.mean_eigenvalue())
        force = pace.gain * self._as_parameter(self._descent)
        tangent = _tangent(self.member, points, force, pace, writer)
        self.member.parameter.copy_(writer.moved(self.member, points, tangent))


class TableMove(Move):
    """An embedding. Its inputs are one-hot, so A is diagonal: the tokens' frequencies."""

    def observe(self, statistics: tuple[Tensor, ...], share: float) -> None:
        tokens, like = self.factors.sample.flatten(), self.factors.displacements
        counts = like.new_zeros(self.site.inputs)
        counts.index_add_(0, tokens.clamp_min(0), (tokens >= 0).to(counts))
        new = counts / counts.sum().clamp_min(1)
        self._frequencies = statistics[0].to(new).lerp(new, share) if statistics else new
        self.statistics = (self._frequencies,)

    def prepare(self) -> Tensor:
        # `unique` would synchronise. Here each token stands for its row, and equal ones agree.
        self._tokens, order = self.factors.inputs.flatten().sort()
        self._firsts = torch.searchsorted(self._tokens, self._tokens)
        self._damping = DAMPING * self._frequencies.square().sum().clamp_min(1 / self.site.inputs)
        displacements = self.factors.displacements[order, 0] * (self._tokens >= 0)[:, None]
        totals = torch.zeros_like(displacements).index_add_(0, self._firsts, displacements)
        self._descent = totals / (self._frequencies[self._tokens, None] + self._damping)
        return self._descent[self._firsts].square().mean()

    def apply(self, pace: Pace, writer: Writer) -> None:
        table, is_used = self.member.parameter, (self._tokens >= 0)[:, None]
        # The padding token stands for the largest one, which is real unless all are padding.
        sources = self._firsts.where(is_used[:, 0], self._firsts[-1])
        rows = self._tokens.where(is_used[:, 0], self._tokens[-1]).clamp_min(0)
        points = table[rows].to(self._descent.dtype)
        metric = self._frequencies[rows, None] + self._damping
        pace = pace._replace(time_step=pace.time_step / metric)
        tangent = _tangent(self.member, points, pace.gain * self._descent, pace, writer)
        ends = writer.moved(self.member, points, tangent)[sources]
        table.index_copy_(0, rows, ends.where(is_used[sources], table[rows]))


class BareMove(Move):
    """A parameter that was dithered itself, in its manifold's normal chart."""

    #: Flags of the entries that must not move.
    held: Tensor | None = None

    def observe(self, statistics: tuple[Tensor, ...], share: float) -> None:
        pass

    def prepare(self) -> Tensor:
        self._descent = self.factors.displacements.sum(0).view(self.member.coordinate_shape)
        return self._descent.square().mean()

    def apply(self, pace: Pace, writer: Writer) -> None:
        member, points = self.member, self.member.widened()
        tangent = member.geometry.tangent(points, pace.gain * self._descent)
        tangent = tangent + _tangent(member, points, torch.zeros_like(points), pace, writer)
        if self.held is not None:
            tangent = tangent.masked_fill(self.held, 0)
        member.parameter.copy_(writer.moved(member, points, tangent))


def move_for(site: Site, members: Members, factors: Factors) -> Move:
    member = members.leader(site)
    kinds: dict[Kind, type[Move]] = {Kind.BARE: BareMove, Kind.TABLE: TableMove}
    kind = FlatMove if member.is_flat else OrthogonalMove if _turns(site, member) else CurvedMove
    return kinds.get(site.kind, kind)(site, members, factors)


def decay_rate(member: Member, pace: Pace, least_eigenvalue: Tensor | float) -> Tensor:
    """Bounded so that the decay alone never carries a weight past zero."""
    return (pace.time_step * member.rule.weight_decay).clamp_max(least_eigenvalue)


def _turns(site: Site, member: Member) -> bool:
    """Whether the weight maps its inputs by a matrix with orthonormal columns."""
    geometry = member.geometry
    if not isinstance(geometry, StiefelGeometry) or isinstance(geometry, GrassmannGeometry):
        return False
    return site.kind == Kind.ROTATION or (
        member.parameter.ndim == 2 and site.outputs >= site.inputs
    )


def _tangent(member: Member, points: Tensor, force: Tensor, pace: Pace, writer: Writer) -> Tensor:
    """An ambient force as a tangent vector, with the decay and the noise of this time step."""
    geometry, rule = member.geometry, member.rule
    if rule.weight_decay:
        force = force - decay_rate(member, pace, 1.0) * points
    tangent = force if member.is_flat else geometry.manifold.egrad2rgrad(points, force)
    if rule.kappa == math.inf:
        return tangent
    batch = points.shape[: points.ndim - geometry.ndim]
    normal = points.real.new_empty(*batch, member.coordinate_shape[-1])
    noise = geometry.tangent(points, normal.normal_(generator=writer.generator))
    return tangent + (pace.time_step / rule.kappa).sqrt() * noise
