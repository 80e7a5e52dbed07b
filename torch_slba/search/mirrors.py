"""The two components of O(n). No path joins them, so the search has to jump."""

import geoopt
import numpy as np
import torch
from torch import Tensor

_STIEFEL = (geoopt.CanonicalStiefel, geoopt.EuclideanStiefel, geoopt.EuclideanStiefelExact)


class Mirrors:
    """The square orthogonal matrices in a tensor. Negating a column changes the component."""

    def __init__(self, manifold: geoopt.Manifold | None, point: Tensor) -> None:
        self.count = 0
        labels = self._label(manifold, point.shape)
        self._labels = labels.to(point.device) if self.count else labels

    def reflect(self, point: Tensor, chosen: np.ndarray) -> Tensor:
        """Send the matrices for which ``chosen`` is true to their other component."""
        if not chosen.any():
            return point
        negated = torch.tensor([False, *chosen.tolist()], device=point.device)[self._labels]
        return torch.where(negated, -point, point)

    def _label(self, manifold: geoopt.Manifold | None, shape: torch.Size) -> Tensor:
        """k on the first column of the k-th matrix, and 0 elsewhere."""
        labels = torch.zeros((), dtype=torch.long, device="cpu").expand(shape)
        if isinstance(manifold, geoopt.Scaled):
            return self._label(manifold.base, shape)
        if isinstance(manifold, geoopt.ProductManifold):
            parts = zip(manifold.manifolds, manifold.shapes, strict=True)
            return manifold.pack_point(*(self._label(m, shape[:-1] + s) for m, s in parts))
        if type(manifold) in _STIEFEL and shape[-1] == shape[-2]:
            labels, first = labels.clone(), self.count + 1
            self.count += shape[:-2].numel()
            labels[..., 0] = torch.arange(first, self.count + 1, device="cpu").view(*shape[:-2], 1)
        return labels
