"""The running second moment A of a site's inputs, and division by the metric A + ā.

ā is A's mean eigenvalue, so only the few directions above it are damped. A is therefore kept as a
mean, a covariance of low rank, and the diagonal of the rest, which bounds its size.
"""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional as F

from torch_slba.layerwise.numerics.cholesky_qr import orthonormal_rows, solve_lower
from torch_slba.layerwise.numerics.rows import SAMPLE_ENTRIES
from torch_slba.layerwise.numerics.running import FAST, SLOW

#: What a site keeps of its inputs: Moments, a table's frequencies, or nothing.
Statistics = tuple[Tensor, ...]


# The sketch may be as large as a sample, or have this share of its weight's bytes if that is more.
_SHARE_OF_WEIGHT = 1 / 32


class MetricRule(NamedTuple):
    #: The least weight of a step in the running moments, and the sketch's largest rank.
    newest: float = SLOW
    rank: int = 64
    #: The factor with which a batch's own moment joins A, so that its rows cannot add up too far.
    batch_weight: float = 0.0
    #: The factor on ā for a rotation, which has no such term.
    rotation_damping: float = 1.0


#: The guide's errors are nearly exact, and its steps long. Without: `batch_metric`.
PLAIN, GUIDED = MetricRule(), MetricRule(FAST, 32, batch_weight=0.5, rotation_damping=0.2)


class Moments(NamedTuple):
    """Vectors are shaped (groups, rows, inputs). A bias's input of 1 may follow the others."""

    #: Both shaped (groups, 1, inputs).
    mean: Tensor
    variance: Tensor
    #: Rows whose outer products add up to the main part of the covariance.
    sketch: Tensor

    @classmethod
    def first(cls, sample: Tensor, outputs: float, largest_rank: int) -> "Moments":
        """``outputs`` counts those of a weight that is as large, in the sample's dtype."""
        groups, rows, inputs = sample.shape
        allowed = max(SAMPLE_ENTRIES // (groups * inputs), int(_SHARE_OF_WEIGHT * outputs), 1)
        rank = min(allowed, largest_rank, inputs)
        mean = sample.mean(1, keepdim=True)
        # Its own rows say where to look for the main directions.
        sketch = F.pad((sample - mean)[:, :rank], (0, 0, 0, max(rank - rows, 0)))
        return cls(mean, torch.zeros_like(mean), sketch).blended(sample, 1).blended(sample, 1)

    def blended(self, sample: Tensor, share: float) -> "Moments":
        """The moments of a mixture in which the sample has this share."""
        mean, variance, sketch = self
        centre = sample.mean(1, keepdim=True)
        spread = (sample - centre) * (share / sample.shape[1]) ** 0.5
        new = torch.cat([spread, (centre - mean) * (share * (1 - share)) ** 0.5], 1)
        variance = (1 - share) * variance + new.square().sum(1, keepdim=True)
        rows = torch.cat([(1 - share) ** 0.5 * sketch, new], 1)
        # The Nyström approximation on the last sketch's span: one round of subspace iteration.
        images = rows @ orthonormal_rows(sketch).mT
        gram, limits = images.mT @ images, torch.finfo(rows.dtype)
        gram.diagonal(dim1=1, dim2=2).add_(16 * limits.eps * variance.sum(2) + limits.tiny)
        sketch = solve_lower(torch.linalg.cholesky_ex(gram).L, images.mT @ rows)
        # A saved sketch comes back contiguous, and another layout would round differently.
        return Moments(mean.lerp(centre, share), variance, sketch.nan_to_num_(0, 0, 0).contiguous())

    def mean_eigenvalue(self) -> Tensor:
        """ā, or 1 while all inputs have been zero."""
        value = (self.variance + self.mean.square()).mean()
        return torch.where(value > 0, value, 1)


class Metric:
    """A + ā, where A = factorᵀ factor + a diagonal. A bias's input is damped by its own size, 1."""

    def __init__(self, moments: Moments, has_bias: bool = False, damping: float = 1.0) -> None:
        extra = (0, int(has_bias))
        rest = (moments.variance - moments.sketch.square().sum(1, keepdim=True)).clamp_min(0)
        self.mean = F.pad(moments.mean, extra, value=1.0)
        self._factor = torch.cat([F.pad(moments.sketch, extra), self.mean], 1)
        self._diagonal = F.pad(rest + damping * moments.mean_eigenvalue(), extra, value=1.0)
        self._scaled = self._factor / self._diagonal
        core = self._scaled @ self._factor.mT
        core.diagonal(dim1=1, dim2=2).add_(1)
        self._core = inverse(core)

    @property
    def least_eigenvalue(self) -> Tensor:
        """A lower bound."""
        return self._diagonal.amin()

    def divide(self, vectors: Tensor) -> Tensor:
        """By the Woodbury identity."""
        along = vectors @ self._scaled.mT @ self._core
        return (vectors / self._diagonal).baddbmm_(along, self._scaled, alpha=-1)

    def draw(self, rows: int, generator: torch.Generator) -> Tensor:
        """Normal vectors with this covariance."""
        groups, rank, inputs = self._factor.shape
        normal = self._factor.new_empty(groups, rows, rank + inputs).normal_(generator=generator)
        return normal[..., :rank] @ self._factor + normal[..., rank:] * self._diagonal.sqrt()

    def matrix(self) -> Tensor:
        return self._factor.mT @ self._factor + torch.diag_embed(self._diagonal[:, 0])


def inverse(matrices: Tensor) -> Tensor:
    """Of small positive definite matrices. Multiplying by it is faster than solving."""
    identity = torch.eye(matrices.shape[-1], dtype=matrices.dtype, device=matrices.device)
    root = torch.linalg.solve_triangular(
        torch.linalg.cholesky_ex(matrices).L, identity, upper=False
    )
    return root.mT @ root


def solve_lyapunov(matrix: Tensor, right_sides: Tensor) -> Tensor:
    """S with (S M + M S) / 2 = C, for positive definite M. Unlike `eigh`, it does not synchronise.

    This is Smith's iteration with squaring. Cut short, it is still a positive definite map of C.
    """
    size = matrix.shape[-1]
    identity = torch.eye(size, dtype=matrix.dtype, device=matrix.device)
    shift = matrix.diagonal(dim1=-2, dim2=-1).mean(-1)[..., None, None]
    damped = torch.linalg.inv_ex(matrix + shift * identity).inverse
    solution = 4 * shift * damped @ right_sides @ damped
    contraction = identity - 2 * shift * damped
    # The eigenvalues of M lie below size × shift, and the damping keeps them above shift / 2.
    for _ in range(max(size, 16).bit_length()):
        solution = solution + contraction @ solution @ contraction
        contraction = contraction @ contraction
    return solution
