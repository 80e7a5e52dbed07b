"""The factors of a QR decomposition of a few long rows, from their Gram matrix.

`torch.linalg.qr` suits no accelerator: CUDA forms each Q of a batch in turn, and MPS forms a square
Q as large as the rows are long.
"""

import torch
from torch import Tensor


def gram_root(rows: Tensor) -> Tensor:
    """A lower triangular L with L Lᵀ = rows rowsᵀ. The rows may depend on each other."""
    units, lengths = _normalized(rows)
    return lengths * _root_of_units(units)


def orthonormal_rows(rows: Tensor) -> Tensor:
    """A basis that spans the rows, nearly. Where they lack a direction, an axis fills in."""
    identity = torch.eye(*rows.shape[-2:], dtype=rows.dtype, device=rows.device)
    rows = _normalized(rows)[0] + torch.finfo(rows.dtype).eps ** 0.5 * identity
    # The second round mends what the rounding of the first one's Gram matrix left.
    for _ in range(2):
        units = _normalized(rows)[0]
        rows = solve_lower(_root_of_units(units), units)
    return rows


def solve_lower(root: Tensor, rows: Tensor) -> Tensor:
    """root⁻¹ rows. Solving the transposed system is several times faster for long rows."""
    return torch.linalg.solve_triangular(root.mT, rows.mT, upper=True, left=False).mT


def _normalized(rows: Tensor) -> tuple[Tensor, Tensor]:
    lengths = torch.linalg.vector_norm(rows, dim=-1, keepdim=True)
    return rows / lengths.where(lengths > 0, 1), lengths


def _root_of_units(units: Tensor) -> Tensor:
    gram = units @ units.mT
    gram.diagonal(dim1=-2, dim2=-1).add_(4 * gram.shape[-1] * torch.finfo(gram.dtype).eps)
    return torch.linalg.cholesky_ex(gram).L
