"""What every geometry promises, measured against geoopt's own metric and checks."""

import copy
import pickle

import geoopt
import pytest
import torch
from geometry.manifold_cases import CASES, draw, every_case, every_gibbs_case, inner

from torch_slba.geometry import geometry_for
from torch_slba.geometry.composite import block_coordinate_count, share_coordinates

both_precisions = pytest.mark.parametrize("precision", [torch.float32, torch.float64])


def chart(case, precision=torch.float64, batch=()):
    """A manifold, its geometry, points, and a function that draws coordinates for them."""
    manifold, point = case.build(precision, batch)
    geometry = geometry_for(manifold)
    count = block_coordinate_count(geometry, case.shape, point.dtype)

    def noise(*leading):
        flat = torch.randn(*leading, *batch, count, dtype=precision)
        return share_coordinates(geometry, case.shape, flat)

    return manifold, geometry, point, noise


def unit_tangents(geometry, point):
    count = block_coordinate_count(geometry, point.shape, point.dtype)
    units = torch.eye(count, dtype=torch.float64)
    return geometry.tangent(point, share_coordinates(geometry, point.shape, units))


def test_every_manifold_that_geoopt_exports_has_a_case():
    exported = {
        each
        for each in vars(geoopt.manifolds).values()
        if isinstance(each, type) and issubclass(each, geoopt.Manifold)
    }
    covered = {type(case.make()) for case in CASES.values()}
    assert exported - covered == {geoopt.Manifold, geoopt.Stiefel}


@every_case
def test_coordinates_reach_every_tangent_direction_and_no_other(case):
    _, geometry, point, _ = chart(case)
    tangents = unit_tangents(geometry, point)
    rows = torch.view_as_real(tangents) if case.is_complex else tangents
    assert torch.linalg.matrix_rank(rows.flatten(1), rtol=1e-8) == case.dimension
    # A normal part would break the constraint at first order.
    assert geometry.constraint_error(point + 1e-5 * tangents) < 1e-8
    assert geometry.samples_gibbs == case.samples_gibbs


@pytest.mark.parametrize("name", sorted(CASES.keys() - {"birkhoff", "product-with-fallback"}))
def test_noise_is_isotropic_for_the_metric(name):
    case = CASES[name]
    # Standard normal coordinates give a standard normal vector exactly when the Gram matrix of
    # the unit coordinates' vectors is an orthogonal projector.
    manifold, geometry, point, _ = chart(case)
    tangents = unit_tangents(geometry, point)
    with torch.no_grad():
        gram = torch.tensor([[inner(manifold, point, u, v) for u in tangents] for v in tangents])
    torch.testing.assert_close(gram @ gram, gram, atol=1e-10, rtol=0)
    assert gram.trace() == pytest.approx(case.dimension)


@every_gibbs_case
def test_retraction_is_second_order(case):
    # A curve c has no covariant acceleration at 0 exactly when it meets the Euler–Lagrange
    # equation there: d/dt ⟨c', ∂c/∂w⟩ = ½ ∂/∂w ⟨c', c'⟩ for every variation w. In a chart with
    # c(t) = move(t·z), both sides are finite differences of the metric.
    manifold, geometry, point, noise = chart(case)
    along, across, step = noise() / 2, noise() / 2, 1e-4

    def metric(at, first, second):
        def velocity(direction):
            ahead = geometry.move(point, at + step * direction)
            return (ahead - geometry.move(point, at - step * direction)) / (2 * step)

        with torch.no_grad():
            return inner(manifold, geometry.move(point, at), velocity(first), velocity(second))

    def slope(direction, first, second):
        ahead = metric(step * direction, first, second)
        return (ahead - metric(-step * direction, first, second)) / (2 * step)

    assert abs(slope(along, along, across) - slope(across, along, along) / 2) < 1e-5


@every_case
def test_move_is_retract_of_tangent(case):
    _, geometry, point, noise = chart(case)
    coordinates = 0.3 * noise(4)
    expected = geometry.retract(point, geometry.tangent(point, coordinates))
    torch.testing.assert_close(geometry.move(point, coordinates), expected)


@every_case
@both_precisions
def test_tiny_and_zero_moves_are_accurate_to_rounding(case, precision):
    _, geometry, point, noise = chart(case, precision, batch=(2,))
    rounding = 16 * torch.finfo(precision).eps * point.abs().max()
    for size in (0, 1e-6 if precision == torch.float32 else 1e-9):
        coordinates = size * noise(8)
        expected = point + geometry.tangent(point, coordinates)
        assert (geometry.move(point, coordinates) - expected).abs().max() < rounding


@every_case
@both_precisions
@pytest.mark.parametrize("size", [1, 30, 1e4])
def test_large_moves_stay_on_the_manifold(case, precision, size):
    manifold, geometry, point, noise = chart(case, precision, batch=(2,))
    moved = geometry.move(point, size * noise(16))
    assert moved.isfinite().all()
    assert geometry.constraint_error(moved) < 1e-4
    if size == 1:
        manifold.assert_check_point_on_manifold(moved, atol=1e-3, rtol=1e-3)


@every_case
def test_batches_broadcast_and_arguments_are_kept(case):
    # Equal sizes are where a linear solver could mistake a matrix for a batch of vectors.
    size = min(max(case.shape[-1], 2), 4)
    _, geometry, points, noise = chart(case, batch=(size, size))
    coordinates = 0.2 * noise(size)
    originals = points.clone(), coordinates.clone()
    moved = geometry.remove_rounding(geometry.move(points, coordinates))
    assert moved.shape == (size, *points.shape)
    torch.testing.assert_close(moved[1, 0, 1], geometry.move(points[0, 1], coordinates[1, 0, 1]))
    torch.testing.assert_close((points, coordinates), originals, atol=0, rtol=0)


@every_case
def test_a_nan_stays_in_its_own_point(case):
    _, geometry, points, noise = chart(case, batch=(2,))
    coordinates = 0.1 * noise()
    expected = geometry.move(points, coordinates)[1]
    coordinates[0] = torch.nan
    moved = geometry.project(geometry.remove_rounding(geometry.move(points, coordinates)))
    assert moved[0].isnan().any()
    torch.testing.assert_close(moved[1], expected)


@every_case
def test_coordinates_depend_continuously_on_the_point(case):
    _, geometry, point, noise = chart(case)
    coordinates, nearby = noise(), geometry.move(point, 1e-6 * noise())
    change = geometry.tangent(nearby, coordinates) - geometry.tangent(point, coordinates)
    assert change.abs().max() < 1e-4


@every_case
def test_rounding_is_removed(case):
    _, geometry, point, _ = chart(case, batch=(3,))
    rounded = point * (1 + 1e-7 * torch.randn(point.shape, dtype=torch.float64))
    for repair in (geometry.remove_rounding, geometry.project):
        assert geometry.constraint_error(repair(rounded)) < 1e-12
        assert (repair(rounded) - point).abs().max() < 1e-5


@every_case
def test_a_half_precision_manifold_serves_float32_points(case):
    manifold, geometry, point, noise = chart(case, torch.float32)
    manifold.to(torch.bfloat16)
    start = geometry.project(point)
    moved = geometry.remove_rounding(geometry.move(start, 0.1 * noise()))
    assert moved.dtype == point.dtype
    assert geometry.constraint_error(moved) < 1e-5
    torch.testing.assert_close(geometry.project(start), start)


@every_case
def test_geometry_works_on_a_deep_copy(case):
    _, geometry, point, noise = chart(case)
    coordinates = 0.1 * noise()
    torch.testing.assert_close(
        copy.deepcopy(geometry).move(point, coordinates), geometry.move(point, coordinates)
    )


def test_scaled_survives_pickling_which_breaks_its_own_retraction():
    manifold = geoopt.Scaled(geoopt.Sphere(), 2.0)
    point, coordinates = draw(manifold, (3,), torch.float32), torch.randn(3)
    restored = geometry_for(pickle.loads(pickle.dumps(manifold)))
    assert torch.equal(
        restored.move(point, coordinates), geometry_for(manifold).move(point, coordinates)
    )
