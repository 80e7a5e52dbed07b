"""Invalid points, wrong types, the registry, and the costs that the geometries promise."""

import geoopt
import pytest
import torch
from geometry.manifold_cases import Ellipsoid
from torch.utils._python_dispatch import TorchDispatchMode

from torch_slba.geometry import EuclideanGeometry, Geometry, geometry_for, register_geometry
from torch_slba.manifolds import ComplexSphere, Grassmann, SpecialOrthogonal, Unitary

EYE = torch.eye(2)
INVALID = {
    "long vector": (geoopt.Sphere(), [0.0, 1.1]),
    "zero vector": (geoopt.Sphere(), [0.0, 0.0]),
    "outside the subspace": (geoopt.Sphere(complement=torch.eye(3, 1)), [1.0, 0.0, 0.0]),
    "dependent columns": (geoopt.Stiefel(), [[1.0, 1.0], [0.0, 0.0]]),
    "short basis": (Grassmann(), [[0.5], [0.0]]),
    "reflection": (SpecialOrthogonal(), [[1.0, 0.0], [0.0, -1.0]]),
    "barely indefinite": (geoopt.SymmetricPositiveDefinite(), [[1.0, 0.0], [0.0, -1e-6]]),
    "zero matrix": (geoopt.SymmetricPositiveDefinite(), 0 * EYE),
    "small and asymmetric": (geoopt.SymmetricPositiveDefinite(), [[1e-6, 5e-7], [0.0, 1e-6]]),
    "barely outside the ball": (geoopt.PoincareBall(), [1.0001, 0.0]),
    "far outside a learned ball": (geoopt.PoincareBall(learnable=True), [2.0, 0.0]),
    "lower sheet": (geoopt.Lorentz(), [-1.0, 0.0]),
    "lower learned sheet": (geoopt.Lorentz(learnable=True), [-1.0, 0.0]),
    "negative entries": (geoopt.BirkhoffPolytope(), [[1.2, -0.2], [-0.2, 1.2]]),
    "real axis": (geoopt.UpperHalf(), EYE + 0j),
    "edge of the disc": (geoopt.BoundedDomain(), EYE + 0j),
    "one factor": (
        geoopt.ProductManifold((geoopt.Euclidean(), 1), (geoopt.Sphere(), 2)),
        [1e6, 0, 2],
    ),
    "scaled": (geoopt.Scaled(geoopt.Sphere(), 1e-3), [0.0, 2.0]),
    "own manifold": (Ellipsoid(), [0.0, 1.0, 0.0]),
}


@pytest.mark.parametrize(("manifold", "point"), INVALID.values(), ids=INVALID)
def test_constraint_error_is_large_for_invalid_points(manifold, point):
    point, geometry = torch.as_tensor(point), geometry_for(manifold)
    assert geometry.constraint_error(point) > 0.05
    assert not geometry.constraint_error(point * torch.nan) < 0.05


@pytest.mark.parametrize(
    ("manifold", "dtype", "cure"),
    [
        (geoopt.Sphere(), torch.complex64, "ComplexSphere"),
        (geoopt.Scaled(geoopt.Sphere(), 2.0), torch.complex64, "ComplexSphere"),
        (geoopt.Stiefel(), torch.complex64, "Unitary"),
        (SpecialOrthogonal(), torch.complex128, "Unitary"),
        (ComplexSphere(), torch.float32, "geoopt.Sphere"),
        (Unitary(), torch.float32, "geoopt.Stiefel"),
        (geoopt.UpperHalf(), torch.float32, "complex dtype"),
    ],
)
def test_the_wrong_kind_of_number_is_refused_with_the_cure(manifold, dtype, cure):
    with pytest.raises(TypeError, match=cure):
        geometry_for(manifold).coordinate_count(torch.Size([3] * manifold.ndim), dtype)


def test_flat_space_is_entrywise_and_may_be_complex():
    for manifold in (None, geoopt.Euclidean(2)):
        geometry = geometry_for(manifold)
        assert isinstance(geometry, EuclideanGeometry)
        assert geometry.ndim == 0
    assert geometry.coordinate_count(torch.Size(), torch.complex64) == 2
    assert geometry.move(torch.tensor([1j]), torch.tensor([[2.0, 3.0]])) == 2 + 4j


def test_only_interchangeable_geometries_share_a_batch_key():
    def key(manifold):
        return geometry_for(manifold).batch_key

    assert key(geoopt.Stiefel()) == key(geoopt.Stiefel())
    assert key(geoopt.Sphere()) == key(geoopt.SphereExact())
    assert key(geoopt.Stiefel()) != key(geoopt.EuclideanStiefel())
    balls = geoopt.PoincareBall(1.0), geoopt.PoincareBall(2.0)
    assert key(balls[0]) != key(balls[1])


def test_a_subclass_keeps_the_geometry_only_if_it_keeps_the_mathematics():
    class Renamed(geoopt.Sphere):
        name = "Renamed"

    class Stretched(geoopt.Sphere):
        def inner(self, x, u, v=None, *, keepdim=False):
            return 4 * super().inner(x, u, v, keepdim=keepdim)

    class Cautious(geoopt.Euclidean):
        def retr(self, x, u):
            return x + u.tanh()

    assert geometry_for(Renamed()).samples_gibbs
    assert not geometry_for(Stretched()).samples_gibbs
    assert geometry_for(Cautious()).move(torch.zeros(()), torch.tensor([50.0])) == 1


def test_a_registered_geometry_is_used_also_inside_a_product():
    class Positive(geoopt.Euclidean):
        pass

    class Logarithmic(Geometry):
        def tangent(self, point, coordinates):
            return point * coordinates[..., 0]

        def retract(self, point, tangent_vector):
            return point * (tangent_vector / point).exp()

    register_geometry(Positive, Logarithmic)
    product = geometry_for(geoopt.ProductManifold((Positive(), 1), (geoopt.Euclidean(), 1)))
    moved = product.move(torch.ones(2), torch.ones(2))
    torch.testing.assert_close(moved, torch.tensor([torch.e, 2.0]))


def test_classes_and_instances_are_not_mistaken_for_each_other():
    with pytest.raises(TypeError, match="class itself"):
        register_geometry(geoopt.Sphere(), EuclideanGeometry)
    with pytest.raises(TypeError, match="subclass of Geometry"):
        register_geometry(Ellipsoid, geometry_for(None))
    with pytest.raises(TypeError, match="parentheses"):
        geometry_for(geoopt.Sphere)


class LargestResult(TorchDispatchMode):
    entries = 0

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        result = function(*args, **(kwargs or {}))
        for each in result if isinstance(result, tuple) else [result]:
            self.entries = max(self.entries, each.numel())
        return result


@pytest.mark.parametrize("manifold", [geoopt.Stiefel(), geoopt.EuclideanStiefel(), Grassmann()])
def test_a_tall_step_builds_nothing_larger_than_the_point(manifold):
    geometry = geometry_for(manifold)
    with LargestResult() as largest:
        point = geometry.project(torch.randn(500, 4))
        geometry.constraint_error(geometry.remove_rounding(geometry.move(point, torch.randn(2000))))
    assert largest.entries == point.numel()


def test_a_one_by_one_rotation_stays_put():
    geometry, point = geometry_for(geoopt.Stiefel()), torch.ones(1, 1)
    coordinates = torch.randn(geometry.coordinate_count(point.shape, point.dtype))
    assert geometry.move(point, coordinates) == point


def test_a_matrix_pulled_towards_singularity_stays_positive_definite():
    geometry, point = geometry_for(geoopt.SymmetricPositiveDefinite()), torch.eye(3).repeat(8, 1, 1)
    direction = torch.nn.functional.normalize(torch.randn(8, 3, 1), dim=1)
    for _ in range(200):
        weak = torch.nn.functional.normalize(torch.linalg.cholesky(point).mT @ direction, dim=1)
        point = geometry.remove_rounding(geometry.move(point, -(weak @ weak.mT).flatten(1)))
    assert (direction.mT @ point @ direction).max() < 1e-5
    assert torch.linalg.eigvalsh(point.double()).min() > 0
