"""What follows from a manifold's two projections."""

from typing import Any

import geoopt
import torch
from geoopt.utils import size2shape
from torch import Tensor

Verdict = tuple[bool, str | None]


class EmbeddedManifold(geoopt.Manifold):
    """A homogeneous submanifold with the ambient metric, Re Σ conj(u)·v.

    A subclass gives the nearest point, ``projx``, and the orthogonal projection, ``proju``. The
    retraction ``projx(x + u)`` is then second order (Absil and Malick, 2012).
    """

    reversible = False
    holds_complex = False

    def inner(
        self, x: Tensor, u: Tensor, v: Tensor | None = None, *, keepdim: bool = False
    ) -> Tensor:
        products = (u.conj() * (u if v is None else v)).real
        products = products.expand(torch.broadcast_shapes(x.shape, products.shape))
        return products.sum(tuple(range(-self.ndim, 0)), keepdim=keepdim)

    def egrad2rgrad(self, x: Tensor, u: Tensor) -> Tensor:
        return self.proju(x, u)

    def retr(self, x: Tensor, u: Tensor) -> Tensor:
        return self.projx(x + u)

    def transp(self, x: Tensor, y: Tensor, v: Tensor) -> Tensor:
        return self.proju(y, v)

    def random(
        self, *size: Any, dtype: torch.dtype | None = None, device: Any = None
    ) -> geoopt.ManifoldTensor:
        """Uniformly distributed points. A complex manifold turns a real ``dtype`` complex."""
        return self._nearest(torch.randn, size, dtype, device)

    def origin(
        self, *size: Any, dtype: torch.dtype | None = None, device: Any = None, seed: Any = None
    ) -> geoopt.ManifoldTensor:
        """The leading columns of the identity matrix."""
        return self._nearest(self._leading_columns, size, dtype, device)

    def _leading_columns(self, shape: tuple[int, ...], **placement: Any) -> Tensor:
        if self.ndim == 1:
            return torch.eye(1, shape[-1], **placement)[0].expand(shape)
        return torch.eye(shape[-2], shape[-1], **placement).expand(shape)

    def _nearest(
        self, make: Any, size: tuple[Any, ...], dtype: torch.dtype | None, device: Any
    ) -> geoopt.ManifoldTensor:
        shape = size2shape(*size)
        self._assert_check_shape(shape, "x")
        dtype = dtype or torch.get_default_dtype()
        if self.holds_complex:
            dtype = torch.promote_types(dtype, torch.complex64)
        point = self.projx(make(shape, dtype=dtype, device=device))
        return geoopt.ManifoldTensor(point.contiguous(), manifold=self)

    def _check_point_on_manifold(
        self, x: Tensor, *, atol: float = 1e-5, rtol: float = 1e-5
    ) -> Verdict:
        if torch.allclose(self.projx(x), x, atol=atol, rtol=rtol):
            return True, None
        return False, f"`projx(x) != x` with atol={atol}, rtol={rtol}"

    def _check_vector_on_tangent(
        self, x: Tensor, u: Tensor, *, atol: float = 1e-5, rtol: float = 1e-5
    ) -> Verdict:
        if torch.allclose(self.proju(x, u), u, atol=atol, rtol=rtol):
            return True, None
        return False, f"`proju(x, u) != u` with atol={atol}, rtol={rtol}"
