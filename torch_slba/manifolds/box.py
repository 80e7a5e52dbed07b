"""Flat space between lower and upper bounds: a manifold with a boundary."""

import math
from typing import Any

import geoopt
import torch
from geoopt.utils import size2shape
from torch import Tensor

from torch_slba.manifolds.embedded import Verdict


class Box(geoopt.Manifold):
    """The real tensors with ``low <= x <= high`` in every entry.

    Args:
        low: A number, or an array that broadcasts to the last axes of a point. None leaves the
            side open, as does an infinite entry.
        high: The same, for the upper side.
    """

    name = "Box"
    ndim = 0
    reversible = False

    def __init__(self, low: Any = None, high: Any = None) -> None:
        super().__init__()
        sides = _side(low, -math.inf), _side(high, math.inf)
        try:
            # Not buffers, which `model.half()` would round to either side.
            self.low, self.high = (side.clone() for side in torch.broadcast_tensors(*sides))
        except RuntimeError:
            shapes = " and ".join(str(tuple(side.shape)) for side in sides)
            raise ValueError(f"The bounds have the shapes {shapes}. Give them one shape.") from None
        proper = (self.low <= self.high) & (self.low < math.inf) & (self.high > -math.inf)
        if not proper.all():
            index = int((~proper).flatten().nonzero()[0])
            pair = self.low.flatten()[index].item(), self.high.flatten()[index].item()
            raise ValueError(
                f"No number lies within the bounds {pair} of entry {index}. Give low <= high, "
                "with None for an open side."
            )
        self.ndim = self.low.ndim
        self._limits: dict[tuple[torch.dtype, torch.device], tuple[Tensor, Tensor]] = {}

    def limits(self, like: Tensor) -> tuple[Tensor, Tensor]:
        """The bounds in the dtype and on the device of ``like``, rounded inwards."""
        key = like.dtype, like.device
        if key not in self._limits:
            if like.is_complex():
                raise TypeError("Complex numbers have no bounds. Use torch.view_as_real.")
            with torch.inference_mode(False):
                low, high = self.low.to(like.dtype), self.high.to(like.dtype)
                inner_low = torch.where(low < self.low, low.nextafter(high), low)
                inner_high = torch.where(high > self.high, high.nextafter(low), high)
                self._limits[key] = inner_low.to(like.device), inner_high.to(like.device)
        return self._limits[key]

    def projx(self, x: Tensor) -> Tensor:
        return x.clamp(*self.limits(x))

    def proju(self, x: Tensor, u: Tensor) -> Tensor:
        return u.expand(torch.broadcast_shapes(x.shape, u.shape))

    def egrad2rgrad(self, x: Tensor, u: Tensor) -> Tensor:
        return self.proju(x, u)

    def retr(self, x: Tensor, u: Tensor) -> Tensor:
        """Clips, which makes geoopt's optimizers projected gradient methods."""
        return self.projx(x + u)

    def expmap(self, x: Tensor, u: Tensor) -> Tensor:
        return self.retr(x, u)

    def logmap(self, x: Tensor, y: Tensor) -> Tensor:
        return y - x

    def transp(self, x: Tensor, y: Tensor, v: Tensor) -> Tensor:
        return self.proju(y, v)

    def inner(
        self, x: Tensor, u: Tensor, v: Tensor | None = None, *, keepdim: bool = False
    ) -> Tensor:
        products = self.component_inner(x, u, v)
        return products.sum(tuple(range(-self.ndim, 0)), keepdim) if self.ndim else products

    def component_inner(self, x: Tensor, u: Tensor, v: Tensor | None = None) -> Tensor:
        return self.proju(x, u * (u if v is None else v))

    def random(
        self, *size: Any, dtype: torch.dtype | None = None, device: Any = None
    ) -> geoopt.ManifoldTensor:
        """Uniformly distributed points."""
        if not (self.high - self.low).isfinite().all():
            raise ValueError("A Box with an open side has no uniform law. Use projx on a draw.")
        shape = size2shape(*size)
        self._assert_check_shape(shape, "x")
        shares = torch.rand(shape, dtype=dtype, device=device)
        point = self.projx(torch.lerp(*self.limits(shares), shares))
        return geoopt.ManifoldTensor(point, manifold=self)

    def _check_shape(self, shape: tuple[int, ...], name: str) -> Verdict:
        pairs = zip(reversed(self.low.shape), reversed(shape), strict=False)
        if len(shape) >= self.ndim and all(ours in (1, theirs) for ours, theirs in pairs):
            return True, None
        return False, f"bounds of shape {tuple(self.low.shape)} do not fit `{name}`, {tuple(shape)}"

    def _check_point_on_manifold(
        self, x: Tensor, *, atol: float = 1e-5, rtol: float = 1e-5
    ) -> Verdict:
        inside = torch.allclose(self.projx(x), x, atol=atol, rtol=rtol)
        return inside, None if inside else "`x` is outside the bounds"

    def _check_vector_on_tangent(
        self, x: Tensor, u: Tensor, *, atol: float = 1e-5, rtol: float = 1e-5
    ) -> Verdict:
        return True, None


def _side(bound: Any, open_side: float) -> Tensor:
    if isinstance(bound, list | tuple):
        return torch.stack([_side(entry, open_side) for entry in bound])
    if not isinstance(bound, Tensor):
        return torch.tensor(
            open_side if bound is None else bound, dtype=torch.float64, device="cpu"
        )
    return bound.detach().to("cpu", torch.float64)
