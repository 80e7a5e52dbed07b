"""Manifolds whose points are matrices with orthonormal columns."""

import torch
from torch import Tensor

from torch_slba.manifolds.embedded import EmbeddedManifold, Verdict


def polar_factor(matrix: Tensor, *, rotation: bool = False) -> Tensor:
    """The nearest matrix with orthonormal columns, or the nearest rotation.

    A NaN stays within its own matrix, where the SVD alone would raise for the whole batch.
    """
    left, _, right = torch.linalg.svd(matrix.where(matrix.isfinite(), 0), full_matrices=False)
    if rotation:
        # Reflecting the weakest singular direction costs least.
        sign = torch.linalg.slogdet(left @ right).sign[..., None, None]
        left = torch.cat([left[..., :-1], left[..., -1:] * sign], dim=-1)
    return left @ right + 0 * matrix


def _length(angles: Tensor, keepdim: bool) -> Tensor:
    length = torch.linalg.vector_norm(angles, dim=-1)
    return length[..., None, None] if keepdim else length


class _OrthonormalColumns(EmbeddedManifold):
    ndim = 2

    def projx(self, x: Tensor) -> Tensor:
        return polar_factor(x)

    def proju(self, x: Tensor, u: Tensor) -> Tensor:
        along = x.mH @ u
        return u - x @ (along + along.mH) / 2

    def expmap(self, x: Tensor, u: Tensor) -> Tensor:
        # The geodesic of Edelman, Arias and Smith (1998).
        x, u = torch.broadcast_tensors(x, u)
        columns = x.shape[-1]
        spin = x.mH @ u
        unit = torch.eye(columns, dtype=x.dtype, device=x.device).expand_as(spin)
        generator = torch.cat([torch.cat([spin, -u.mH @ u], -1), torch.cat([unit, spin], -1)], -2)
        flow = torch.linalg.matrix_exp(generator)[..., :columns]
        return torch.cat([x, u], -1) @ flow @ torch.linalg.matrix_exp(-spin)

    def _check_shape(self, shape: tuple[int, ...], name: str) -> Verdict:
        if len(shape) < 2 or shape[-2] < shape[-1]:
            return False, (
                f"`{name}` must end in (n, p) with n >= p, and has shape {tuple(shape)}. "
                "Transpose a wide matrix."
            )
        return True, None


class Unitary(_OrthonormalColumns):
    """Complex n×p matrices with XᴴX = I: the unitary group if square, else complex Stiefel."""

    name = "Unitary"
    holds_complex = True


class SpecialOrthogonal(_OrthonormalColumns):
    """Rotations: real n×n matrices with XᵀX = I and determinant 1, under the Frobenius metric."""

    name = "SpecialOrthogonal"

    def projx(self, x: Tensor) -> Tensor:
        return polar_factor(x, rotation=True)

    def dist(self, x: Tensor, y: Tensor, *, keepdim: bool = False) -> Tensor:
        return _length(torch.linalg.eigvals(x.mT @ y).angle(), keepdim)

    def _check_shape(self, shape: tuple[int, ...], name: str) -> Verdict:
        if len(shape) < 2 or shape[-2] != shape[-1]:
            return False, (
                f"`{name}` must end in (n, n), and has shape {tuple(shape)}. "
                "Use geoopt.Stiefel for a tall matrix."
            )
        return True, None


class Grassmann(_OrthonormalColumns):
    """Subspaces, real or complex, each held as an n×p orthonormal basis.

    The basis never turns within its span, so the loss should depend on the span alone.
    """

    name = "Grassmann"

    def proju(self, x: Tensor, u: Tensor) -> Tensor:
        return u - x @ (x.mH @ u)

    def dist(self, x: Tensor, y: Tensor, *, keepdim: bool = False) -> Tensor:
        """The length of the vector of principal angles."""
        cosines = torch.linalg.svdvals(x.mH @ y)
        sines = torch.linalg.svdvals(self.proju(x, y)).flip(-1)
        return _length(torch.atan2(sines, cosines), keepdim)
