"""From each token's input and error to the move of a layer's parameters."""

from typing import NamedTuple, Protocol

import torch
from torch import Tensor
from torch.nn import functional as F

from torch_slba.layerwise.capture.sites import TrainedParameter
from torch_slba.layerwise.update.moves.base import CHUNK_ENTRIES
from torch_slba.layerwise.update.whitening import Moments, solve_lyapunov
from torch_slba.layerwise.update.writing import Writer

Statistics = tuple[Tensor, ...]

_RANK = 32
_DAMPING = 1.0
_DAMPING_OF_ROTATION = 0.2
_WEIGHT_OF_BATCH = 0.5
_MOST_SOLVED_ROWS = 384


class Rows(NamedTuple):
    """The tokens that have an error. The move follows Σ error ⊗ input."""

    inputs: Tensor
    errors: Tensor


class Move(Protocol):
    @property
    def is_before(self) -> bool:
        """Whether its shifts are those of the layer's inputs, and not of its outputs."""

    @property
    def kind(self) -> str: ...

    @property
    def members(self) -> list[TrainedParameter]: ...

    def observed(self, old: Statistics | None, sample: Tensor, share: float) -> Statistics: ...

    def shift(self, statistics: Statistics, rows: Rows, inputs: Tensor) -> Tensor:
        """What a move along the errors does to other tokens with these inputs."""

    def write(
        self, statistics: Statistics, rows: Rows, rate: float, scale: Tensor, writer: Writer
    ) -> None:
        """``rate`` is for an lr of 1, and the errors are ``scale`` times the loss's own."""


def _signed(member: TrainedParameter, rate: float) -> float:
    return rate * member.rule.lr * (1 if member.rule.maximize else -1)


class LinearMove(NamedTuple):
    """Σ e xᵀ (A + λ)⁻¹, where each feature of x is first divided by its RMS."""

    weight: TrainedParameter | None
    bias: TrainedParameter | None
    is_transposed: bool
    is_before: bool = False

    @property
    def kind(self) -> str:
        return "weight" * bool(self.weight) + "bias" * bool(self.bias)

    @property
    def members(self) -> list[TrainedParameter]:
        return [member for member in (self.weight, self.bias) if member is not None]

    @property
    def matrix(self) -> Tensor:
        """A view of the weight as (outputs, inputs)."""
        assert self.weight is not None
        return self.weight.parameter.T if self.is_transposed else self.weight.parameter

    def observed(self, old: Statistics | None, sample: Tensor, share: float) -> Statistics:
        sample = self.features(sample)
        squares = sample.square().mean(0)
        squares = squares if old is None else old[0].to(squares).lerp(squares, share)
        scaled = (sample / _units(squares))[None]
        if old is None:
            rank = min(_RANK, sample.shape[1])
            mean = scaled.mean(1, keepdim=True)
            sketch = F.pad((scaled - mean)[:, :rank], (0, 0, 0, max(rank - len(sample), 0)))
            return squares, *Moments(mean, 0 * mean, sketch).blended(scaled, 1).blended(scaled, 1)
        return squares, *Moments(*old[1:]).blended(scaled, share)

    def shift(self, statistics: Statistics, rows: Rows, inputs: Tensor) -> Tensor:
        whitened, errors = self._solved(statistics, rows)
        return torch.linalg.multi_dot([self.features(inputs), whitened.T, errors])

    def write(
        self, statistics: Statistics, rows: Rows, rate: float, scale: Tensor, writer: Writer
    ) -> None:
        whitened, errors = self._solved(statistics, rows)
        size = max(4 * CHUNK_ENTRIES // whitened.shape[1], 1)
        for start in range(0, rows.errors.shape[1], size):
            chunk = slice(start, start + size)
            parts = [(self.weight, self.matrix[chunk])] if self.weight else []
            parts += [(self.bias, self.bias.parameter[chunk, None])] if self.bias else []
            widths = [part.shape[1] for _, part in parts]
            changes = (errors[:, chunk].T @ whitened).split(widths, 1)
            for (member, _), change in zip(parts, changes, strict=True):
                change *= _signed(member, rate)
            if any(member.rule.weight_decay for member, _ in parts):
                decays = _decay(statistics, parts, rate * scale.to(whitened)).split(widths, 1)
                changes = tuple(map(torch.sub, changes, decays))
            for (_, part), change in zip(parts, changes, strict=True):
                writer.add(part, change)

    def _solved(self, statistics: Statistics, rows: Rows) -> Rows:
        """The rows also join A, so that tokens that are alike cannot add up to a long move."""
        features = self.features(rows.inputs)
        whitened, errors = _divide(statistics, features), torch.empty_like(rows.errors)
        # Each group takes every nth row, and so is a sample of the whole batch.
        groups = -(-len(features) // _MOST_SOLVED_ROWS)
        for group in range(groups):
            own = slice(group, None, groups)
            kernel = features[own] @ whitened[own].T
            kernel.mul_(_WEIGHT_OF_BATCH / len(kernel)).diagonal().add_(1)
            errors[own] = _inverse(kernel) @ rows.errors[own]
        return Rows(whitened, errors)

    def features(self, inputs: Tensor) -> Tensor:
        """A bias has the input 1."""
        member = self.members[0]
        inputs = inputs.to(member.parameter.device, member.dtype)
        inputs = inputs if self.weight else inputs[:, :0]
        return F.pad(inputs, (0, 1), value=1.0) if self.bias else inputs


def _decay(
    statistics: Statistics, parts: list[tuple[TrainedParameter, Tensor]], rate: Tensor
) -> Tensor:
    """The L2 penalty's move, in the same metric. It never carries a weight past zero."""
    limit = _DAMPING * _units(statistics[0].to(rate)).amin().square()
    forces = [
        part.to(rate) * (rate * member.rule.lr * member.rule.weight_decay).clamp_max(limit)
        for member, part in parts
    ]
    return _divide(statistics, torch.cat(forces, 1))


def _units(squares: Tensor) -> Tensor:
    """A feature that is nearly always zero would be blown up by its own RMS."""
    units = (squares + squares.median()).sqrt()
    return units.where(units > 0, 1)


def _divide(statistics: Statistics, features: Tensor) -> Tensor:
    """By A + λ, with the Woodbury identity."""
    squares, mean, variance, sketch = (tensor.to(features) for tensor in statistics)
    units, factor = _units(squares), torch.cat([sketch[0], mean[0]])
    diagonal = (variance[0] - sketch[0].square().sum(0)).clamp_min(0) + _DAMPING
    scaled = factor / diagonal
    core = scaled @ factor.T
    core.diagonal().add_(1)
    scaled /= units
    along = features @ scaled.T @ _inverse(core)
    return (features / (diagonal * units.square())).addmm_(along, scaled, alpha=-1)


def _inverse(matrix: Tensor) -> Tensor:
    """Of a small positive definite matrix. Multiplying by it is faster than solving."""
    identity = torch.eye(len(matrix), dtype=matrix.dtype, device=matrix.device)
    root = torch.linalg.solve_triangular(torch.linalg.cholesky_ex(matrix).L, identity, upper=False)
    return root.T @ root


class RotationMove(NamedTuple):
    """R becomes R(I + S), where the skew S solves a Lyapunov equation in each block."""

    rotation: TrainedParameter
    is_before: bool = True
    kind: str = "rotation"

    @property
    def members(self) -> list[TrainedParameter]:
        return [self.rotation]

    def observed(self, old: Statistics | None, sample: Tensor, share: float) -> Statistics:
        blocks = self._blocks(sample)
        moment = blocks.mT @ blocks / len(sample)
        return (moment if old is None else old[0].to(moment).lerp(moment, share),)

    def shift(self, statistics: Statistics, rows: Rows, inputs: Tensor) -> Tensor:
        return (self._blocks(inputs) @ self._turn(statistics, rows).mT).transpose(0, 1).flatten(1)

    def write(
        self, statistics: Statistics, rows: Rows, rate: float, scale: Tensor, writer: Writer
    ) -> None:
        writer.turn(self.rotation, _signed(self.rotation, rate) * self._turn(statistics, rows))

    def _turn(self, statistics: Statistics, rows: Rows) -> Tensor:
        force = self._blocks(rows.errors).mT @ self._blocks(rows.inputs)
        moment = statistics[0].to(force, copy=True)
        diagonal = moment.diagonal(dim1=1, dim2=2)
        damping = _DAMPING_OF_ROTATION * diagonal.mean(1, keepdim=True)
        diagonal += damping.where(damping > 0, 1)
        return solve_lyapunov(moment, (force - force.mT) / 2)

    def _blocks(self, rows: Tensor) -> Tensor:
        parameter = self.rotation.parameter
        return (
            rows.to(parameter.device, self.rotation.dtype)
            .unflatten(1, (-1, self.rotation.block_size))
            .transpose(0, 1)
        )
