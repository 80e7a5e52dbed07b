"""The manifolds that geoopt lacks, as geoopt's own tools use them."""

import math

import geoopt
import pytest
import torch

from torch_slba.manifolds import ComplexSphere, Grassmann, SpecialOrthogonal, Unitary

every_manifold = pytest.mark.parametrize(
    ("manifold", "shape"),
    [
        (SpecialOrthogonal(), (3, 3)),
        (Grassmann(), (5, 2)),
        (ComplexSphere(), (4,)),
        (Unitary(), (3, 3)),
        (Unitary(), (4, 2)),
    ],
    ids=str,
)


@every_manifold
def test_random_points_have_the_moments_of_the_uniform_law(manifold, shape):
    count, rows = 8000, shape[0]
    points = manifold.random(count, *shape, dtype=torch.float64)
    manifold.assert_check_point_on_manifold(points)
    manifold.assert_check_point_on_manifold(manifold.origin(2, *shape))
    assert points.is_contiguous()
    assert points.mean(0).abs().max() < 4.5 / math.sqrt(rows * count)
    # The squared modulus of an entry has a beta law.
    fourth = 2 / (rows * (rows + 1)) if points.is_complex() else 3 / (rows * (rows + 2))
    for power, expected in ((2, 1 / rows), (4, fourth)):
        values = points.abs() ** power
        assert ((values.mean(0) - expected).abs() < 4.5 * values.std(0) / math.sqrt(count)).all()


def test_random_rotations_have_haar_s_angles():
    rotations = SpecialOrthogonal().random(8000, 3, 3, dtype=torch.float64)
    torch.testing.assert_close(torch.linalg.det(rotations), torch.ones(8000, dtype=torch.float64))
    angles = ((rotations.diagonal(dim1=1, dim2=2).sum(-1) - 1) / 2).acos().sort().values
    distance = ((angles - angles.sin()) / math.pi - torch.arange(8000) / 8000).abs().max()
    assert distance < 1.95 / math.sqrt(8000)  # Kolmogorov's test at the 0.1% level.


@every_manifold
def test_expmap_is_a_geodesic_with_the_given_velocity(manifold, shape):
    point = manifold.random(*shape, dtype=torch.float64)
    velocity = manifold.proju(point, torch.randn_like(point))
    manifold.assert_check_vector_on_tangent(point, velocity)
    torch.testing.assert_close(
        (manifold.expmap(point, 1e-8 * velocity) - point) / 1e-8, velocity, atol=1e-6, rtol=0
    )
    before, at, after = (manifold.expmap(point, t * velocity) for t in (0.6999, 0.7, 0.7001))
    manifold.assert_check_point_on_manifold(at)
    assert manifold.proju(at, (before - 2 * at + after) / 1e-8).abs().max() < 1e-4


@pytest.mark.parametrize(
    ("manifold", "shape"),
    [(SpecialOrthogonal(), (4, 4)), (Grassmann(), (5, 2)), (ComplexSphere(), (4,))],
    ids=str,
)
@pytest.mark.parametrize("length", [1e-9, 1.2])
def test_distance_is_the_length_of_a_short_geodesic(manifold, shape, length):
    point = manifold.random(*shape, dtype=torch.float64)
    velocity = manifold.proju(point, torch.randn_like(point))
    velocity *= length / manifold.norm(point, velocity)
    end = manifold.expmap(point, velocity)
    assert manifold.dist(point, end) == pytest.approx(length, rel=1e-5)
    if isinstance(manifold, ComplexSphere):
        torch.testing.assert_close(manifold.logmap(point, end), velocity)


@every_manifold
@pytest.mark.parametrize("method", [geoopt.optim.RiemannianSGD, geoopt.optim.RiemannianAdam])
def test_geoopt_s_optimizers_descend(manifold, shape, method):
    target = manifold.random(*shape, dtype=torch.float64)
    point = geoopt.ManifoldParameter(manifold.random(*shape, dtype=torch.float64))
    optimizer = method([point], lr=0.1, stabilize=10)
    for _ in range(250):
        optimizer.zero_grad()
        if isinstance(manifold, Grassmann):
            loss = (point @ point.mT - target @ target.mT).square().sum()
        else:
            loss = (point - target).abs().square().sum()
        loss.backward()
        optimizer.step()
    assert loss < 1e-4
    manifold.assert_check_point_on_manifold(point)


def test_a_reflection_is_projected_to_the_nearest_rotation():
    manifold, matrix = SpecialOrthogonal(), torch.diag(torch.tensor([2.0, -0.5, 1.0]))
    torch.testing.assert_close(manifold.projx(matrix), torch.eye(3))
    assert not manifold.check_point_on_manifold(matrix.sign())


@pytest.mark.parametrize(
    ("manifold", "shape", "cure"),
    [(SpecialOrthogonal(), (3, 2), "Stiefel"), (Grassmann(), (2, 3), "Transpose")],
)
def test_a_wrong_shape_is_refused(manifold, shape, cure):
    with pytest.raises(ValueError, match=cure):
        geoopt.ManifoldParameter(torch.zeros(shape), manifold=manifold)
