"""The paper's problems in torch for the optimizer, and again in NumPy for the references."""

import geoopt
import numpy as np
import torch
from scipy.integrate import quad

from torch_slba.dither.mcshane import McShaneDither
from torch_slba.frames import rotation_frame

#: The conformal frame is exp(STRETCH · x₁) times the rotation fields.
STRETCH = 0.5


def chains_at(start, count, manifold=None):
    """``count`` chains at one point, on the sphere unless another manifold is given."""
    start = torch.as_tensor(start, dtype=torch.float64)
    points = start.expand(count, *start.shape).clone()
    return geoopt.ManifoldParameter(points, manifold=manifold or geoopt.Sphere())


def conformal_frame(point):
    return (STRETCH * point[0]).exp() * rotation_frame(point)


def conformal_drift(point):
    """The conformal frame's compensation drift at κ = 1, in closed form."""
    gradient = point.new_tensor([1, 0, 0]) - point[0] * point
    return -STRETCH / 2 * (2 * STRETCH * point[0]).exp() * gradient


def turning_frame(angles):
    """An orthonormal frame of the flat torus. Its compensation drift is (0, −1/2κ)."""
    cos, sin = angles[0].cos(), angles[0].sin()
    return torch.stack([torch.stack([cos, sin]), torch.stack([-sin, cos])])


def rotation_fields(x):
    """The three rotation fields at points (..., 3), shaped (..., 3, 3)."""
    x1, x2, x3 = np.moveaxis(x, -1, 0)
    zero = np.zeros_like(x1)
    fields = np.array([[x2, -x1, zero], [x3, zero, -x1], [zero, x3, -x2]])
    return np.moveaxis(fields, (0, 1), (-2, -1))


def feed_increments(monkeypatch, increments):
    """Make each step use the next of these standard normal arrays, shaped (2, chains, fields)."""
    remaining = iter(increments)
    monkeypatch.setattr(
        McShaneDither, "increments", lambda self, span: torch.as_tensor(next(remaining))
    )


def time_average(optimizer, loss, observe, *, burn_in, duration):
    """The mean of ``observe()`` over time and chains, and its standard error across chains."""
    lr = optimizer.param_groups[0]["lr"]
    for _ in range(round(burn_in / lr)):
        optimizer.step(loss)
    steps, total = round(duration / lr), 0
    for _ in range(steps):
        optimizer.step(loss)
        total = total + observe().detach().double() / steps
    return float(total.mean()), float(total.std()) / len(total) ** 0.5


def expectation(function, density, low, high):
    """The mean of ``function`` under an unnormalised density of one variable."""
    weighted = quad(lambda t: function(t) * density(t), low, high, points=[(low + high) / 2])
    return weighted[0] / quad(density, low, high)[0]
