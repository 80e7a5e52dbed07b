"""Small problems with known minima. Leading axes of a loss's argument are batch axes."""

import math

import geoopt
import torch

#: The energy of four charges on a tetrahedron.
TETRAHEDRON = 6 / math.sqrt(8 / 3)


def on_sphere(*shape, dtype=torch.float64):
    vectors = torch.randn(shape, dtype=torch.float64)
    vectors /= vectors.norm(dim=-1, keepdim=True)
    return geoopt.ManifoldTensor(vectors.to(dtype), manifold=geoopt.Sphere())


def orthogonal(size):
    return torch.linalg.qr(torch.randn(size, size, dtype=torch.float64)).Q.contiguous()


def bowl(x):
    """On the sphere, 0 at plus and minus the first axis and nowhere else."""
    return (x.square() * torch.arange(x.shape[-1])).sum(-1)


def wells(centre):
    """A funnel lined with local minima, 0 at ``centre``."""

    def loss(x):
        offset = x - centre
        return (9 * offset.square() + 0.3 * (1 - torch.cos(6 * math.pi * offset))).sum(-1)

    return loss


def coulomb(points):
    return torch.pdist(points).reciprocal().sum()


class Recorder:
    """A loss that remembers what it was asked, and what it answered."""

    def __init__(self, loss):
        self.loss, self.points, self.values = loss, [], []

    def __call__(self, point):
        value = self.loss(point)
        self.points.append(point)
        self.values.append(float(value))
        return value
