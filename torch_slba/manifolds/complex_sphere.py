"""Complex unit vectors."""

import torch
from torch import Tensor

from torch_slba.manifolds.embedded import EmbeddedManifold


class ComplexSphere(EmbeddedManifold):
    """Complex vectors of length one along the last axis. Vectors that differ in phase differ."""

    name = "ComplexSphere"
    ndim = 1
    holds_complex = True

    def projx(self, x: Tensor) -> Tensor:
        return x / torch.linalg.vector_norm(x, dim=-1, keepdim=True)

    def proju(self, x: Tensor, u: Tensor) -> Tensor:
        return u - x * self.inner(x, x, u, keepdim=True)

    def expmap(self, x: Tensor, u: Tensor) -> Tensor:
        angle = torch.linalg.vector_norm(u, dim=-1, keepdim=True)
        return x * angle.cos() + u * torch.sinc(angle / torch.pi)

    def logmap(self, x: Tensor, y: Tensor) -> Tensor:
        return self.proju(x, y) / torch.sinc(self.dist(x, y, keepdim=True) / torch.pi)

    def dist(self, x: Tensor, y: Tensor, *, keepdim: bool = False) -> Tensor:
        # Unlike the arc cosine, this is accurate for nearby points.
        chord = torch.linalg.vector_norm(x - y, dim=-1, keepdim=keepdim)
        return 2 * torch.atan2(chord, torch.linalg.vector_norm(x + y, dim=-1, keepdim=keepdim))
