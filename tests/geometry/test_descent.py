"""Both optimizers on every manifold."""

import geoopt
import pytest
import torch
from geometry.manifold_cases import CASES, draw, every_case, inner

from torch_slba import SLBA, AdaptiveSLBA
from torch_slba.geometry import geometry_for
from torch_slba.geometry.composite import share_coordinates
from torch_slba.manifolds import Grassmann

OPTIMIZERS = {
    "fixed": lambda parameters, **more: SLBA(parameters, lr=0.02, gain=20.0, **more),
    "adaptive": AdaptiveSLBA,
}
both_optimizers = pytest.mark.parametrize("make", OPTIMIZERS.values(), ids=OPTIMIZERS)
pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


def distance_to(target, point):
    """Nearly the squared distance in the manifold's metric, so one lr suits every manifold."""
    if isinstance(point.manifold, Grassmann):
        return lambda: (point @ point.mH - target @ target.mH).abs().square().sum() / 2
    return lambda: inner(point.manifold, target, point - target, point - target)


@torch.no_grad()
def descend(optimizer, loss, *, to_share, within):
    """Step until the loss is this share of what it was. Fails if that takes too many steps."""
    goal = to_share * loss()
    assert goal > 0
    assert any(optimizer.step(loss) < goal for _ in range(within))


@every_case
@both_optimizers
def test_descent_finds_a_nearby_target(case, make):
    manifold, start = case.build(torch.float32)
    point = geoopt.ManifoldParameter(start.clone(), manifold=manifold)
    with torch.no_grad():
        push = manifold.proju(start, torch.randn_like(start))
        target = manifold.projx(start + 0.25 * push / inner(manifold, start, push, push).sqrt())
    descend(make([point]), distance_to(target, point), to_share=0.1, within=200)
    manifold.assert_check_point_on_manifold(point.detach(), atol=1e-4, rtol=1e-4)


@every_case
def test_every_manifold_can_be_scaled_and_be_a_factor_of_a_product(case):
    manifold, start = case.build()
    # geoopt itself cannot scale a StereographicProductManifold.
    scale = 1.0 if isinstance(manifold, geoopt.StereographicProductManifold) else 2.0
    factor = manifold if scale == 1 else geoopt.Scaled(manifold, scale)
    product = geoopt.ProductManifold((factor, case.shape))
    alone, wrapped = geometry_for(manifold), geometry_for(product)
    coordinates = 0.1 * torch.randn(wrapped.coordinate_count(None, start.dtype)).double()
    expected = alone.move(start, share_coordinates(alone, case.shape, coordinates))
    torch.testing.assert_close(
        wrapped.move(start.flatten(), scale * coordinates), expected.flatten()
    )

    point = geoopt.ManifoldParameter(start.flatten().clone(), manifold=product)
    SLBA([point]).step(lambda: (point - expected.flatten()).abs().square().sum())
    assert not torch.equal(point, start.flatten())
    manifold.assert_check_point_on_manifold(point.detach().view(case.shape), atol=1e-4, rtol=1e-4)


@both_optimizers
@pytest.mark.parametrize("name", ["birkhoff", "upper-half", "bounded-domain", "lorentz"])
def test_descent_from_the_origin(name, make):
    case = CASES[name]
    manifold, target = case.build(torch.float32)
    start = manifold.origin(*case.shape, dtype=target.dtype).detach().clone()
    point = geoopt.ManifoldParameter(start, manifold=manifold)
    descend(make([point]), lambda: (point - target).abs().square().sum(), to_share=0.05, within=400)


def test_birkhoff_crosses_from_one_vertex_to_another():
    point = geoopt.ManifoldParameter(torch.eye(4), manifold=geoopt.BirkhoffPolytope())
    best = torch.eye(4).roll(1, 0)
    descend(AdaptiveSLBA([point]), lambda: 4 - (best * point).sum(), to_share=0.005, within=1000)


@both_optimizers
@pytest.mark.parametrize("kind", [geoopt.PoincareBall, geoopt.Lorentz])
def test_the_curvature_can_be_learned_with_the_points(kind, make):
    manifold = kind(1.0, learnable=True)
    start = 0.99 * torch.eye(3)[1:] if kind is geoopt.PoincareBall else draw(manifold, (2, 3), None)
    point = geoopt.ManifoldParameter(start, manifold=manifold)
    optimizer = make([point, *manifold.parameters()])
    for _ in range(200):
        optimizer.step(lambda: (manifold.k.abs() - 1.5).square() + 0.1 * point[0, 2].square())
    assert float(manifold.k.detach().abs()) == pytest.approx(1.5, abs=0.05)
    manifold.assert_check_point_on_manifold(point.detach(), atol=0.02, rtol=0.02)


@pytest.mark.parametrize("name", ["birkhoff", "upper-half", "product-with-fallback"])
@both_optimizers
def test_a_finite_kappa_warns_where_there_is_no_gibbs_law(name, make):
    manifold, start = CASES[name].build()
    point = geoopt.ManifoldParameter(start, manifold=manifold)
    with pytest.warns(RuntimeWarning, match="Gibbs"):
        make([point], kappa=10.0).step(lambda: point.abs().square().sum())


def largest_gram_error(point):
    matrix = point.detach().double()
    return (matrix.T @ matrix - torch.eye(matrix.shape[1])).abs().max()


def walk(manifold, point, steps):
    """Random moves, each ended as a step of the optimizers ends."""
    geometry = geometry_for(manifold)
    count = geometry.coordinate_count(point.shape, point.dtype)
    for coordinates in 0.1 * torch.randn(steps, count):
        point = geometry.remove_rounding(geometry.move(point, coordinates))
    return point


square_and_tall = pytest.mark.parametrize(
    ("manifold", "shape"),
    [(geoopt.Stiefel(), (16, 16)), (geoopt.EuclideanStiefel(), (40, 6))],
    ids=["square", "tall"],
)


@square_and_tall
def test_ten_thousand_float32_moves_do_not_drift(manifold, shape):
    start = torch.linalg.qr(torch.randn(shape)).Q
    assert largest_gram_error(walk(manifold, start, 10_000)) < 1e-5


@square_and_tall
@both_optimizers
def test_optimizers_remove_ten_thousand_steps_worth_of_rounding(manifold, shape, make):
    # Each step is given the error of 200 float32 roundings, all in one direction.
    point = geoopt.ManifoldParameter(torch.linalg.qr(torch.randn(shape)).Q, manifold=manifold)
    optimizer = make([point], kappa=10.0)
    for _ in range(50):
        point.data *= 1 + 200 * 2.0**-24
        optimizer.step(lambda: point[0, 0].clone())
        assert largest_gram_error(point) < 1e-6


@pytest.mark.parametrize("name", ["sphere-intersection", "grassmann", "unitary-square", "birkhoff"])
def test_a_long_float32_walk_does_not_drift(name):
    manifold, point = CASES[name].build(torch.float32)
    manifold.assert_check_point_on_manifold(walk(manifold, point, 1000), atol=2e-6, rtol=0)
