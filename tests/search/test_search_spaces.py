"""Every manifold, precision and size that can be searched."""

import geoopt
import pytest
import torch
from geometry.manifold_cases import draw, every_case
from search.search_cases import Recorder, bowl, on_sphere, orthogonal

from torch_slba import minimize
from torch_slba.geometry import geometry_for
from torch_slba.manifolds import ComplexSphere, Grassmann, SpecialOrthogonal


@every_case
def test_finds_a_given_point_and_explores_without_leaving_the_manifold(case):
    manifold, start = case.build()
    goal = draw(manifold, start.shape, start.dtype)
    batches = []

    def loss(points):
        batches.append(points)
        subspace = isinstance(manifold, Grassmann)
        offset = points @ points.mH - goal @ goal.mH if subspace else points - goal
        return offset.abs().square().flatten(1).sum(1)

    start = geoopt.ManifoldTensor(start, manifold=manifold)
    result = minimize(loss, start, 3000, seed=0, target=1e-8, vectorized=True)
    assert result.success
    minimize(loss, result.x, 100 + 40 * case.dimension, seed=0, vectorized=True)
    points = torch.cat(batches)
    assert points.isfinite().all()
    assert geometry_for(manifold).constraint_error(points) < 1e-4


@pytest.mark.parametrize(
    ("dtype", "reached"), [(torch.float32, 1e-6), (torch.float16, 2e-3), (torch.bfloat16, 1e-2)]
)
def test_fn_and_the_result_get_the_precision_of_x0(dtype, reached):
    goal = on_sphere(6, dtype=dtype)
    loss = Recorder(lambda x: 1 + (x - goal).square().sum())
    result = minimize(loss, on_sphere(6, dtype=dtype), 800, seed=0)
    assert {point.dtype for point in loss.points} == {result.x.dtype} == {dtype}
    assert (result.x - goal).double().square().sum() < reached
    assert loss(result.x) == result.fun


@pytest.mark.parametrize("dtype", [torch.complex64, torch.complex128])
@pytest.mark.parametrize("curved", [False, True])
def test_complex_points(dtype, curved):
    goal, start = ComplexSphere().projx(torch.randn(2, 3, dtype=dtype))
    start = geoopt.ManifoldTensor(start, manifold=ComplexSphere()) if curved else start
    result = minimize(lambda x: (x - goal).abs().square().sum(), start, 500, seed=0, target=1e-9)
    assert result.success and result.x.dtype == dtype


@pytest.mark.parametrize("distance", [1e-6, 1.0, 1e6])
def test_flat_space_has_no_preferred_length(distance):
    goal = distance * torch.randn(4, dtype=torch.float64)
    result = minimize(lambda x: (x - goal).square().sum().sqrt(), 0 * goal, 1000, seed=0)
    assert result.fun < 1e-5 * distance


@pytest.mark.parametrize("shape", [(1, 1), (5, 5), (3, 3, 3)])
def test_reaches_the_other_component_of_the_orthogonal_group(shape):
    size = shape[-1]
    start = torch.eye(size, dtype=torch.float64).expand(shape)
    goal = start.clone()
    first = goal.view(-1, size, size)[0]
    first.copy_(orthogonal(size))
    first[:, 0] *= -first.det().sign()
    start = geoopt.ManifoldTensor(start, manifold=geoopt.Stiefel())
    assert minimize(lambda x: (x - goal).square().sum(), start, 8000, seed=0, target=1e-9).success


def test_each_orthogonal_matrix_of_a_product_has_its_own_components():
    manifold = geoopt.ProductManifold((geoopt.Stiefel(), (2, 2, 2)), (geoopt.Stiefel(), (3, 3)))
    start = manifold.pack_point(torch.eye(2).expand(2, 2, 2), torch.eye(3))

    def loss(point):
        pair, single = manifold.unpack_tensor(point)
        return pair[0].det() - pair[1].det() + single.trace()

    start = geoopt.ManifoldTensor(start, manifold=manifold)
    result = minimize(loss, start, seed=0, target=-5 + 1e-5)
    assert result.fun == pytest.approx(-1 - 1 - 3, abs=1e-5)


def test_autocast_reaches_fn_and_spares_the_geometry():
    def loss(x):
        assert torch.is_autocast_enabled("cpu")
        return x.trace()

    start = geoopt.ManifoldTensor(orthogonal(4)[:, :3].float(), manifold=geoopt.Stiefel())
    with torch.autocast("cpu"):
        result = minimize(loss, start, 600, seed=0)
        assert torch.is_autocast_enabled("cpu")
    assert result.fun == pytest.approx(-3, abs=1e-5)


def test_rotations_are_never_reflected():
    loss = Recorder(torch.det)
    minimize(loss, geoopt.ManifoldTensor(torch.eye(3), manifold=SpecialOrthogonal()), 300, seed=0)
    assert min(loss.values) > 0.999


def test_a_start_at_a_maximum_is_left():
    start = geoopt.ManifoldTensor(torch.tensor([0.0, 0.0, 1.0]), manifold=geoopt.Sphere())
    assert minimize(bowl, start, 500, seed=0, target=1e-8).success


@pytest.mark.parametrize("curved", [False, True])
def test_descends_in_more_dimensions_than_evaluations(curved):
    goal, start = on_sphere(1600), on_sphere(1600)
    if not curved:
        goal, start = 1000 * goal, torch.zeros(1600, dtype=torch.float64)
    result = minimize(lambda x: (x - goal).square().sum(-1), start, 1500, seed=0, vectorized=True)
    assert result.fun < 0.7 * result.history[0]


def test_many_coordinates_need_no_dense_matrix():
    start = torch.zeros(300_000)
    result = minimize(lambda x: (x - 1).double().square().mean(), start, 60, seed=0)
    assert result.fun < result.history[0]
