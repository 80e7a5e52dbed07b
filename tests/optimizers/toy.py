"""A small model with plain and manifold weights, and ways to compare its runs."""

import geoopt
import torch
from torch import nn


class Toy(nn.Module):
    """Calling it gives its loss, which is 0 at the optimum."""

    def __init__(self, dtype=torch.float32):
        super().__init__()
        self.turn = geoopt.ManifoldParameter(torch.eye(3, dtype=dtype), manifold=geoopt.Stiefel())
        axis = torch.tensor([1.0, 0, 0], dtype=dtype)
        self.axis = geoopt.ManifoldParameter(axis, manifold=geoopt.Sphere())
        self.offset = nn.Parameter(torch.zeros(4, dtype=dtype))

    def forward(self):
        goal = torch.tensor([[0.8, -0.6, 0], [0.6, 0.8, 0], [0, 0, 1]])
        return (
            (self.turn - goal).square().sum()
            + (self.axis - goal[0]).square().sum()
            + (self.offset - 0.3).square().sum()
        )


def sphere_point(*values, dtype=torch.float32):
    point = torch.tensor(values, dtype=dtype)
    point = point / point.norm(dim=-1, keepdim=True)
    return geoopt.ManifoldParameter(point, manifold=geoopt.Sphere())


def train(optimizer, closure, steps):
    return [optimizer.step(closure) for _ in range(steps)]


def train_to(share, optimizer, closure, most_steps):
    """Stop early once the loss is below this share of the first. Return whether it is."""
    first = optimizer.step(closure)
    return any(optimizer.step(closure) < share * first for _ in range(most_steps - 1))


def weights(model):
    return [parameter.detach().clone() for parameter in model.parameters()]


def same(first, second):
    """Whether nested containers of tensors and plain values are equal, bit for bit."""
    if isinstance(first, torch.Tensor):
        return first.dtype == second.dtype and torch.equal(first, second)
    if isinstance(first, dict):
        return first.keys() == second.keys() and all(same(first[k], second[k]) for k in first)
    if isinstance(first, list | tuple):
        return len(first) == len(second) and all(map(same, first, second))
    return first == second
