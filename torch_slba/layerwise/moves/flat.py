"""The move of a plain weight and its bias."""

import math

import torch
from torch import Tensor
from torch.nn import functional as F

from torch_slba.layerwise.contracts.factors import Sample, StepSize
from torch_slba.layerwise.contracts.shifts import LowRank
from torch_slba.layerwise.contracts.sites import ABSENT, Kind
from torch_slba.layerwise.moves.base import Move, decay_rate
from torch_slba.layerwise.moves.metric import Statistics, inverse
from torch_slba.layerwise.moves.writing import Writer
from torch_slba.layerwise.numerics.cholesky_qr import gram_root
from torch_slba.layerwise.numerics.rows import CHUNK_ENTRIES

# A move changes the example that it was measured on far more than any other. That counts this much.
_OWN_SHARE = 0.3
# The batch joins the metric in groups of at most so many rows.
_MOST_SOLVED_ROWS = 384


class FlatMove(Move):
    """Σ error ⊗ input, divided by the metric: equation (2) in docs/layerwise.md.

    It keeps its low rank until it is added.
    """

    def _precondition(self, statistics: Statistics) -> None:
        self.metric = self._metric(statistics)
        self._errors, inputs = (factor.transpose(0, 1) for factor in self.factors)
        self._inputs = inputs if self.site.inputs else F.pad(inputs, (1, 0))
        self._whitened = self.metric.divide(self._inputs)
        if self._rule.batch_weight:
            self._join_batch(self._rule.batch_weight)

    def effect(self, sample: Sample) -> Tensor:
        errors, inputs = self._errors, self._padded(sample)
        if self._has_few_rows():
            # A square root of their Gram matrix gives the same norms with fewer columns.
            change = _overlaps(inputs, sample.owners, self._whitened) @ gram_root(errors)
        else:
            owners = sample.owners if self.site.inputs else sample.owners.new_zeros(1)
            own = (inputs * self._whitened[:, owners]).sum(-1, keepdim=True)
            change = _product(inputs, self._whitened.mT, errors)
            change.addcmul_(own, errors[:, owners], value=_OWN_SHARE - 1)
        return torch.linalg.vector_norm(change).square() / (inputs.shape[1] * self.site.width)

    def boost_mean(self, sample: Sample, share: float) -> None:
        if not share or self.site.kind == Kind.GAIN or not self.site.inputs:
            return
        along, inputs = self.metric.divide(self.metric.mean), self._padded(sample)
        common = self._inputs @ along.mT
        # Beyond these examples, the ratio is known well enough.
        whole = _overlaps(inputs, sample.owners, self._whitened[:, :256]).square().mean()
        part = (inputs @ along.mT).square().mean() * common.square().mean()
        weight = (share * whole / part).sqrt().nan_to_num(0, 0, 0).clamp_min(1)
        self._whitened += (weight - 1) * common * along

    def preview(self, gain: float, rows: Tensor, count: int) -> LowRank:
        left = self._whitened[0, :, -(self.site.inputs + self.site.has_bias) :].T
        right = gain * self._errors[0]
        is_small = left.numel() + right.numel() < len(left) * right.shape[1]
        return LowRank(
            rows, count, (left, right) if is_small else (left @ right,), self.site.inputs
        )

    def write(self, step: StepSize, writer: Writer) -> None:
        site, noise = self.site, self._noise(step)
        weight = None if site.weight == ABSENT else self.member.parameter
        is_transposed = site.kind == Kind.TRANSPOSED
        if weight is not None and is_transposed:
            weight = weight.T
        bias = None if self.bias is None else self.bias.parameter
        whitened = step.gain * self._whitened
        if weight is not None and self._is_plain_descent() and self._has_few_rows():
            left, right = self._errors[0].T, whitened[0, :, : site.inputs]
            norm = (left.T @ left).mul_(right @ right.T).sum().clamp_min(0).sqrt()
            writer.add_product(weight, left, right, norm)
            if bias is not None:
                writer.add(bias, left @ whitened[0, :, -1])
            return
        # Stochastic rounding makes several more temporaries.
        entries = CHUNK_ENTRIES // (1 if self.member.parameter.element_size() > 2 else 4)
        size = max(entries // (site.inputs + 1), 1) if site.groups == 1 else site.width
        for start in range(0, site.outputs, size):
            rows = slice(start, start + size)
            errors = self._errors[..., rows]
            # In the weight's own order, since a sum of two orders is many times slower.
            change = (whitened.mT @ errors).mT if is_transposed else errors.mT @ whitened
            parts = [None if part is None else part[rows] for part in (weight, bias)]
            force = self._decay(parts, change, step)
            if noise is not None:
                thermal = noise * self.metric.draw(change.shape[1], writer.generator)
                force = thermal if force is None else force + thermal
            if force is not None:
                change += self.metric.divide(force)
            if parts[0] is not None:
                writer.add(parts[0], change[..., : site.inputs].reshape(parts[0].shape))
            if parts[1] is not None:
                writer.add(parts[1], change[..., -1].flatten())

    def _join_batch(self, weight: float) -> None:
        """Add the batch's own moment to the metric, by the Woodbury identity."""
        errors = torch.empty_like(self._errors)
        groups = math.ceil(errors.shape[1] / _MOST_SOLVED_ROWS)
        # Each group takes every nth row, and so is a sample of the whole batch.
        for own in (slice(group, None, groups) for group in range(groups)):
            errors[:, own] = _damped(
                self._errors[:, own], self._inputs[:, own], self._whitened[:, own], weight
            )
        self._errors = errors

    def _padded(self, sample: Sample) -> Tensor:
        inputs = sample.inputs if self.site.inputs else sample.inputs.new_zeros(1, 1, 1)
        return F.pad(inputs.transpose(0, 1), (0, int(self.site.has_bias)), value=1.0)

    def _has_few_rows(self) -> bool:
        return 2 * self._errors.shape[1] < min(self.site.outputs, self._inputs.shape[2])

    def _is_plain_descent(self) -> bool:
        """Whether the move is one product of matrices, which needs no rounding or reshaping."""
        weight, group = self.member.parameter, self.member.group
        decays = group.weight_decay or (self.bias is not None and self.bias.group.weight_decay)
        is_matrix = weight.ndim == 2 and weight.dtype == self.member.dtype
        return is_matrix and group.kappa == math.inf and not decays

    def _decay(self, parts: list[Tensor | None], change: Tensor, step: StepSize) -> Tensor | None:
        force = None
        columns = (slice(0, self.site.inputs), slice(-1, None))
        for member, part, column in zip((self.member, self.bias), parts, columns, strict=True):
            if member is not None and part is not None and member.group.weight_decay:
                force = torch.zeros_like(change) if force is None else force
                rate = decay_rate(member, step, self.metric.least_eigenvalue)
                force[..., column] = -rate * part.reshape(*change.shape[:2], -1).to(change.dtype)
        return force


def _damped(errors: Tensor, inputs: Tensor, whitened: Tensor, weight: float) -> Tensor:
    """The errors divided by 1 + weight × the rows' mean kernel, in the smaller of two systems."""
    rows, width = inputs.shape[1:]
    kernel = inputs @ whitened.mT if rows <= width else whitened.mT @ inputs
    kernel.mul_(weight / rows).diagonal(dim1=1, dim2=2).add_(1)
    if rows <= width:
        return inverse(kernel) @ errors
    return errors - weight / rows * inputs @ torch.linalg.solve_ex(kernel, whitened.mT @ errors)[0]


def _overlaps(inputs: Tensor, owners: Tensor, whitened: Tensor) -> Tensor:
    """How far each of the first chains' errors reaches each row of a sample."""
    overlaps, chains = inputs @ whitened.mT, torch.arange(whitened.shape[1], device=inputs.device)
    return overlaps.where(owners[:, None] != chains, _OWN_SHARE * overlaps)


def _product(left: Tensor, middle: Tensor, right: Tensor) -> Tensor:
    """Of three batches of matrices, in the cheaper order."""
    (rows, inner), (chains, columns) = left.shape[1:], right.shape[1:]
    if rows * chains * (inner + columns) < inner * columns * (rows + chains):
        return left @ middle @ right
    return left @ (middle @ right)
