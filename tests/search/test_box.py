"""The box as a manifold: its law under SLBA, and descent to its faces."""

import math

import geoopt
import numpy as np
import pytest
import torch
from paper.paper_problems import chains_at, time_average
from scipy.stats import truncnorm

from torch_slba import SLBA
from torch_slba.geometry.box import fold
from torch_slba.manifolds import Box


def test_slba_samples_the_truncated_gibbs_law():
    # The bowl's centre is beyond a face, inside, and beyond the face of a half-line.
    low, high = np.array([0.0, -0.5, 0.0]), np.array([1.0, 0.5, math.inf])
    centre, kappa = np.array([1.3, 0.2, -0.2]), 2.0
    point = chains_at([0.7, 0.1, 0.3], 4096, Box(low, high))

    def loss():
        return (point - torch.tensor(centre)).square().sum(-1) / 2

    optimizer = SLBA([point], lr=0.005, kappa=kappa, chains=len(point), seed=0)
    mean, error = time_average(optimizer, loss, loss, burn_in=1.5, duration=2.5)
    deviation = (2 * kappa) ** -0.5
    law = truncnorm((low - centre) / deviation, (high - centre) / deviation, centre, deviation)
    exact = (law.var() + (law.mean() - centre) ** 2).sum() / 2
    assert error < 0.006 * exact
    assert mean == pytest.approx(exact, rel=0.02)
    assert (
        abs(point.detach().numpy().mean(0) - law.mean()) < 4 * law.std() / len(point) ** 0.5
    ).all()


def test_folding_is_a_triangle_wave():
    points = torch.linspace(-7.01, 7.01, 200, dtype=torch.float64)
    folded, mirrored = fold(points, *Box(0, math.pi).limits(points))
    torch.testing.assert_close(folded, points.cos().acos())
    assert torch.equal(mirrored, points.sin() < 0)
    assert torch.equal(fold(points, *Box(0, None).limits(points))[0], points.abs())
    assert (fold(points, *Box(2, 2).limits(points))[0] == 2).all()


@pytest.mark.parametrize("make", [SLBA, geoopt.optim.RiemannianAdam])
def test_optimizers_reach_the_faces_and_never_cross_them(make):
    box, goal = Box([0.1, None, -1.0], [0.7, 0.3, 1.0]), torch.tensor([-1.0, 2.0, 0.5])
    point = geoopt.ManifoldParameter(torch.tensor([0.5, 0.0, 0.0]), manifold=box)
    optimizer = make([point], lr=0.03)

    def closure():
        assert (box.low <= point).all() and (point <= box.high).all()
        loss = (point - goal).square().sum()
        if loss.requires_grad:
            optimizer.zero_grad()
            loss.backward()
        return loss

    schedule = torch.optim.lr_scheduler.LinearLR(optimizer, 1.0, 0.0, 300)
    for _ in range(300):
        optimizer.step(closure)
        schedule.step()
    # SLBA's dither bounces off the faces to the end, and that shakes the free entry too.
    torch.testing.assert_close(point.data, torch.tensor([0.1, 0.3, 0.5]), atol=0.15, rtol=0)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float16, torch.bfloat16])
def test_bounds_are_rounded_inwards(dtype):
    ends = Box(0.7, 1.1).projx(torch.tensor([-9, 9], dtype=dtype)).double()
    assert 0.7 <= ends[0] < 0.71 and 1.09 < ends[1] <= 1.1


def test_random_points_are_uniform():
    points = Box([0, 10], [1, 14]).random(4000, 2)
    errors = torch.tensor([1, 4]) / math.sqrt(12 * 4000)
    assert ((points.mean(0) - torch.tensor([0.5, 12])).abs() < 4 * errors).all()


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: Box(1, 0), "low <= high"),
        (lambda: Box([0, math.nan], 1), "entry 1"),
        (lambda: Box([0, 0], [1, 1, 1]), "one shape"),
        (lambda: Box(0).random(3), "open side"),
        (lambda: geoopt.ManifoldParameter(torch.zeros(3), manifold=Box([0, 0], 1)), "do not fit"),
    ],
)
def test_bad_bounds_name_their_cause(make, words):
    with pytest.raises(ValueError, match=words):
        make()
