"""From the measured displacements of a layer's outputs to a move of its parameters.

Each move is a preconditioner P applied to a force: the measured descent, the weight decay, and at
finite κ a noise whose covariance is the inverse of P. The move's noise then has covariance P.
"""

import math
from abc import ABC, abstractmethod
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional as F

from torch_slba.geometry.stiefel import GrassmannGeometry, StiefelGeometry
from torch_slba.layerwise.layers import Kind
from torch_slba.layerwise.sites import ABSENT, Member, Members, Site
from torch_slba.layerwise.whitening import Metric, Moments, solve_lyapunov
from torch_slba.layerwise.writing import Writer

#: No temporary of a flat weight is larger.
CHUNK_ENTRIES = 2**18
# A move changes the example that it was measured on far more than any other. That counts this much.
_OWN_SHARE = 0.3


class Factors(NamedTuple):
    """The descent force is Σ displacement ⊗ input over the first axis."""

    #: Shaped (rows, groups, outputs).
    displacements: Tensor
    #: Shaped (rows, groups, inputs), with a bias's constant last. For a table, the tokens.
    inputs: Tensor
    #: Inputs as the layer met them, without the constant. For a table, the tokens.
    sample: Tensor
    #: For each row of the sample, the row of the displacements that it took part in.
    owners: Tensor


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
        sample = self.factors.sample.transpose(0, 1)
        # A bias alone sees an input of zero.
        self.sample = sample = sample if self.site.inputs else sample.new_zeros(1, 1, 1)
        if statistics:
            self.moments = Moments(*(tensor.to(sample) for tensor in statistics))
            self.statistics = tuple(self.moments.blended(sample, share))
        else:
            first = Moments.first(sample, self.site.outputs)
            self.moments, self.statistics = first._replace(sketch=first.sketch[:, :0]), tuple(first)
        # Directions fitted to this sample would hide the move's effect on any other.
        self.metric = Metric(self.moments, self.bias is not None)

    @abstractmethod
    def prepare(self, mean_share: float) -> Tensor:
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
        return (self.sample @ matrices.mT).square().mean()


class FlatMove(Move):
    """A plain weight, with or without its bias. The move keeps its low rank until it is added."""

    def prepare(self, mean_share: float) -> Tensor:
        displacements, inputs = (factor.transpose(0, 1) for factor in self.factors[:2])
        inputs = inputs if self.site.inputs else F.pad(inputs, (1, 0))
        sample = F.pad(self.sample, (0, int(self.bias is not None)), value=1.0)
        self._whitened = self.metric.divide(inputs)
        if mean_share and self.site.kind != Kind.GAIN and self.site.inputs:
            self._restore_mean(inputs, sample, mean_share)
        owners = self.factors.owners if self.site.inputs else self.factors.owners.new_zeros(1)
        own = (sample * self._whitened[:, owners]).sum(-1, keepdim=True) * displacements[:, owners]
        change = _product(sample, self._whitened.mT, displacements)
        return change.sub_(own, alpha=1 - _OWN_SHARE).square().mean()

    def _restore_mean(self, inputs: Tensor, sample: Tensor, share: float) -> None:
        """Raise the effect of the move along the inputs' mean to this share of the whole."""
        along = self.metric.divide(self.metric.mean)
        common = inputs @ along.mT
        # Beyond these examples, the ratio is known well enough.
        overlaps = sample @ self._whitened[:, :256].mT
        is_own = self.factors.owners[:, None] == torch.arange(
            overlaps.shape[-1], device=along.device
        )
        whole = overlaps.where(~is_own, _OWN_SHARE * overlaps).square().mean()
        part = (sample @ along.mT).square().mean() * common.square().mean()
        weight = (share * whole / part).sqrt().nan_to_num(0, 0, 0).clamp_min(1)
        self._whitened += (weight - 1) * common * along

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
                thermal = noise * self.metric.draw(change.shape[1], writer.generator)
                force = thermal if force is None else force + thermal
            if force is not None:
                change += self.metric.divide(force)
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
                rate = decay_rate(member, pace, self.metric.least_eigenvalue)
                force[..., column] = -rate * part.reshape(*change.shape[:2], -1).to(change.dtype)
        return force


class OrthogonalMove(Move):
    """A weight with orthonormal columns, W(I + S) + K, with S skew and K orthogonal to W."""

    def prepare(self, mean_share: float) -> Tensor:
        self._matrix = self.metric.matrix()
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
            thermal = self.metric.draw(self.site.outputs, writer.generator)
            change += noise * self._precondition(thermal)
        tangent = self._as_parameter(change)
        self.member.parameter.copy_(writer.moved(self.member, self._points, tangent))

    def _precondition(self, force: Tensor) -> Tensor:
        # A rotated layer is dithered before R, so its force already is in the frame of S.
        along = force if self.site.kind == Kind.ROTATION else self._weight.mT @ force
        change = self._weight @ solve_lyapunov(self._matrix, (along - along.mT) / 2)
        if self.site.outputs > self.site.inputs:
            change += self.metric.divide(force - self._weight @ along)
        return change


class CurvedMove(Move):
    """A weight on any other manifold, in that manifold's own metric."""

    def prepare(self, mean_share: float) -> Tensor:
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

    def prepare(self, mean_share: float) -> Tensor:
        # `unique` would synchronise. Here each token stands for its row, and equal ones agree.
        self._tokens, order = self.factors.inputs.flatten().sort()
        self._firsts = torch.searchsorted(self._tokens, self._tokens)
        self._damping = self._frequencies.square().sum().clamp_min(1 / self.site.inputs)
        displacements = self.factors.displacements[order, 0] * (self._tokens >= 0)[:, None]
        totals = torch.zeros_like(displacements).index_add_(0, self._firsts, displacements)
        self._descent = totals / (self._frequencies[self._tokens, None] + self._damping)
        return (self._frequencies[self._tokens] * self._descent.square().mean(1)).sum()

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

    def prepare(self, mean_share: float) -> Tensor:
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


def _product(left: Tensor, middle: Tensor, right: Tensor) -> Tensor:
    """Of three batches of matrices, in the cheaper order."""
    (rows, inner), (chains, columns) = left.shape[1:], right.shape[1:]
    if rows * chains * (inner + columns) < inner * columns * (rows + chains):
        return left @ middle @ right
    return left @ (middle @ right)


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
