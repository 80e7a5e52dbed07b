"""The running second moment A of a layer's inputs, and division by A + λā.

A is kept as a mean and the diagonal blocks of a covariance, so that its size is bounded. The mean
is the largest direction of most inputs, and it spans all the blocks.
"""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional as F

#: λ, as a share of A's mean eigenvalue ā.
DAMPING = 1.0
# A covariance may have this many entries, or this share of its weight's if that is more.
_FREE_ENTRIES = 2**18
_SHARE_OF_WEIGHT = 1 / 16
_LARGEST_BLOCK = 512


class Moments(NamedTuple):
    #: Shaped (groups, inputs).
    mean: Tensor
    #: Shaped (groups, blocks, size, size). The last block is padded with zeros.
    covariance: Tensor

    @classmethod
    def of(cls, sample: Tensor, outputs: int) -> "Moments":
        """``sample`` is shaped (rows, groups, inputs)."""
        rows, groups, inputs = sample.shape
        allowed = max(_FREE_ENTRIES // (groups * inputs), int(_SHARE_OF_WEIGHT * outputs), 1)
        blocks = -(-inputs // min(allowed, _LARGEST_BLOCK))
        mean = sample.mean(0)
        centred = _in_blocks(sample - mean, blocks, -(-inputs // blocks))
        return cls(mean, centred @ centred.mT / rows)

    def blended(self, new: "Moments", share: float) -> "Moments":
        """The moments of a mixture in which ``new`` has this share. It overwrites ``new``."""
        mean, covariance = (tensor.to(new.mean) for tensor in self)
        shift = _in_blocks((new.mean - mean)[None], *covariance.shape[1:3])
        new.covariance.lerp_(covariance, 1 - share)
        new.covariance.addcmul_(shift, shift.mT, value=share * (1 - share))
        return Moments(mean.lerp(new.mean, share), new.covariance)

    def mean_eigenvalue(self) -> Tensor:
        """ā, or 1 while all inputs have been zero."""
        variance = self.covariance.diagonal(dim1=-2, dim2=-1).sum()
        value = (variance + self.mean.square().sum()) / self.mean.numel()
        return torch.where(value > 0, value, 1)

    def damped_matrix(self) -> Tensor:
        """A + λā in full, shaped (groups, inputs, inputs)."""
        groups, blocks, size, _ = self.covariance.shape
        inputs = self.mean.shape[1]
        spread = torch.diag_embed(self.covariance.permute(0, 2, 3, 1)).permute(0, 3, 1, 4, 2)
        matrix = spread.reshape(groups, blocks * size, -1)[:, :inputs, :inputs]
        matrix = matrix + self.mean[:, :, None] * self.mean[:, None]
        matrix.diagonal(dim1=-2, dim2=-1).add_(DAMPING * self.mean_eigenvalue())
        return matrix


class Whitening:
    """Division by A + λā, for vectors shaped (rows, groups, inputs).

    With ``has_bias`` they end with one more input, which is always 1.
    """

    def __init__(self, moments: Moments, has_bias: bool) -> None:
        self._has_bias = has_bias
        self._inputs = moments.mean.shape[1]
        damped = moments.covariance.clone()
        damping = DAMPING * moments.mean_eigenvalue()
        damped.diagonal(dim1=-2, dim2=-1).add_(damping)
        #: A lower bound on the eigenvalues.
        self.least_eigenvalue = damping.clamp_max(DAMPING) if has_bias else damping
        self._root = torch.linalg.cholesky_ex(damped).L
        self._mean = with_constant(moments.mean) if has_bias else moments.mean

    def divide(self, vectors: Tensor) -> Tensor:
        """By the Sherman–Morrison formula, with the mean as the term of rank one."""
        stacked = torch.cat([vectors, self._mean[None]])
        blocks = _in_blocks(stacked[..., : self._inputs], *self._root.shape[1:3])
        solved = self._from_blocks(torch.cholesky_solve(blocks, self._root))
        if self._has_bias:
            solved = torch.cat([solved, stacked[..., -1:] / DAMPING], -1)
        plain, along = solved[:-1], solved[-1]
        overlap = (vectors * along).sum(-1, keepdim=True)
        return plain - along * overlap / (1 + (self._mean * along).sum(-1, keepdim=True))

    def draw(self, rows: int, generator: torch.Generator) -> Tensor:
        """Normal vectors whose covariance is A + λā."""
        like = {"generator": generator, "dtype": self._root.dtype, "device": self._root.device}
        vectors = self._from_blocks(self._root @ torch.randn(*self._root.shape[:3], rows, **like))
        constant, along_mean = torch.randn(2, rows, len(self._mean), 1, **like)
        if self._has_bias:
            vectors = torch.cat([vectors, DAMPING**0.5 * constant], -1)
        return vectors + along_mean * self._mean

    def _from_blocks(self, blocks: Tensor) -> Tensor:
        return blocks.flatten(1, 2).permute(2, 0, 1)[..., : self._inputs]


def with_constant(inputs: Tensor) -> Tensor:
    return F.pad(inputs, (0, 1), value=1.0)


def solve_lyapunov(matrix: Tensor, right_sides: Tensor) -> Tensor:
    """S with (S M + M S) / 2 = C, for positive definite M. Unlike `eigh`, it does not synchronise.

    This is Smith's iteration with squaring. Cut short, it is still a positive definite map of C.
    """
    size = matrix.shape[-1]
    identity = torch.eye(size, dtype=matrix.dtype, device=matrix.device)
    shift = matrix.diagonal(dim1=-2, dim2=-1).mean(-1)[..., None, None]
    inverse = torch.linalg.inv_ex(matrix + shift * identity).inverse
    solution = 4 * shift * inverse @ right_sides @ inverse
    contraction = identity - 2 * shift * inverse
    # The eigenvalues of M lie below size × shift, and the damping keeps them above shift / 2.
    for _ in range(max(size, 16).bit_length()):
        solution = solution + contraction @ solution @ contraction
        contraction = contraction @ contraction
    return solution


def _in_blocks(vectors: Tensor, blocks: int, size: int) -> Tensor:
    """From (rows, groups, inputs) to (groups, blocks, size, rows)."""
    padded = F.pad(vectors, (0, blocks * size - vectors.shape[-1]))
    return padded.unflatten(-1, (blocks, size)).permute(1, 2, 3, 0)
