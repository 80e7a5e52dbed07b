"""One case for each kind of manifold, with a metric that shares no code with the geometries."""

from collections.abc import Callable
from dataclasses import dataclass

import geoopt
import pytest
import torch

from torch_slba.manifolds import ComplexSphere, Grassmann, SpecialOrthogonal, Unitary


class Ellipsoid(geoopt.Manifold):
    """A user's own manifold, xᵀ·A·x = 1, with a buffer."""

    name, ndim, reversible = "Ellipsoid", 1, False

    def __init__(self):
        super().__init__()
        self.register_buffer("form", torch.diag(torch.tensor([1.0, 2.0, 4.0])))

    def projx(self, x):
        return x / (x @ self.form * x).sum(-1, keepdim=True).sqrt()

    def proju(self, x, u):
        normal = torch.nn.functional.normalize(x @ self.form, dim=-1)
        return u - normal * (normal * u).sum(-1, keepdim=True)

    def retr(self, x, u):
        return self.projx(x + u)

    def inner(self, x, u, v=None, *, keepdim=False):
        return (u * (u if v is None else v)).sum(-1, keepdim=keepdim)

    def _check_point_on_manifold(self, x, *, atol=1e-5, rtol=1e-5):
        return torch.allclose(self.projx(x), x, atol=atol, rtol=rtol), None

    def _check_vector_on_tangent(self, x, u, *, atol=1e-5, rtol=1e-5):
        return torch.allclose(self.proju(x, u), u, atol=atol, rtol=rtol), None

    egrad2rgrad, expmap = proju, retr


@dataclass(frozen=True)
class Case:
    make: Callable[[], geoopt.Manifold]
    shape: tuple[int, ...]
    dimension: int
    is_complex: bool = False
    samples_gibbs: bool = True

    def build(self, precision=torch.float64, batch=()):
        """The manifold, and points on it that are nowhere special."""
        manifold = self.make().to(precision)
        dtype = precision.to_complex() if self.is_complex else precision
        return manifold, draw(manifold, (*batch, *self.shape), dtype)


def draw(manifold, shape, dtype):
    if isinstance(manifold, geoopt.Scaled):
        return draw(manifold.base, shape, dtype)
    if isinstance(manifold, geoopt.ProductManifold):
        factors = zip(manifold.manifolds, manifold.shapes, strict=True)
        return manifold.pack_point(*(draw(m, shape[:-1] + s, dtype) for m, s in factors))
    if isinstance(manifold, geoopt.BirkhoffPolytope):
        return geoopt.BirkhoffPolytope(tol=0.0, eps=0.0).projx(0.2 + torch.rand(shape, dtype=dtype))
    if isinstance(manifold, geoopt.SymmetricPositiveDefinite | geoopt.UpperHalf):
        return manifold.random(*shape, dtype=dtype)
    noise = torch.randn(shape, dtype=dtype)
    if isinstance(manifold, geoopt.Stereographic | geoopt.BoundedDomain):
        noise = 0.3 * noise / (1 + noise.abs())
    return manifold.projx(noise).detach()


def inner(manifold, x, u, v):
    """geoopt's metric for one point. Its own ``inner`` leaves out a ``Scaled``'s scale."""
    if isinstance(manifold, geoopt.Scaled):
        return inner(manifold.base, x, u * manifold.scale, v * manifold.scale)
    if isinstance(manifold, geoopt.ProductManifold):
        parts = (manifold.unpack_tensor(each) for each in (x, u, v))
        return sum(inner(*each) for each in zip(manifold.manifolds, *parts, strict=True))
    return manifold.inner(x, u, v, keepdim=True).sum().real


def _span(*shape):
    generator = torch.Generator().manual_seed(1)
    return torch.randn(shape, generator=generator, dtype=torch.float64)


def _mixed_product():
    return geoopt.ProductManifold(
        (geoopt.Sphere(), (2, 3)),
        (geoopt.Euclidean(), ()),
        (geoopt.Stiefel(), (3, 3)),
        (geoopt.Scaled(geoopt.PoincareBall(), 2.0), 2),
    )


CASES = {
    "euclidean": Case(lambda: geoopt.Euclidean(1), (3,), 3),
    "sphere": Case(geoopt.Sphere, (4,), 3),
    "sphere-exact": Case(geoopt.SphereExact, (2,), 1),
    "sphere-intersection": Case(lambda: geoopt.Sphere(intersection=_span(5, 3)), (5,), 2),
    "sphere-complement": Case(lambda: geoopt.Sphere(complement=_span(5, 1)), (5,), 3),
    "sphere-subspaces": Case(lambda: geoopt.Sphere(intersection=_span(2, 4, 3)), (2, 1, 4), 4),
    "canonical-tall": Case(geoopt.Stiefel, (5, 3), 9),
    "canonical-square": Case(geoopt.Stiefel, (3, 3), 3),
    "canonical-column": Case(geoopt.Stiefel, (3, 1), 2),
    "embedded-tall": Case(geoopt.EuclideanStiefel, (4, 3), 6),
    "embedded-square": Case(geoopt.EuclideanStiefel, (4, 4), 6),
    "embedded-exact": Case(geoopt.EuclideanStiefelExact, (4, 2), 5),
    "stereographic-flat": Case(geoopt.Stereographic, (3,), 3),
    "stereographic-exact": Case(lambda: geoopt.StereographicExact(-0.5), (2,), 2),
    "stereographic-curvatures": Case(lambda: geoopt.Stereographic([[-1.0], [2.0]]), (2, 2), 4),
    "poincare": Case(lambda: geoopt.PoincareBall(2.0), (3,), 3),
    "poincare-exact": Case(geoopt.PoincareBallExact, (2,), 2),
    "sphere-projection": Case(lambda: geoopt.SphereProjection(2.0), (3,), 3),
    "sphere-projection-exact": Case(geoopt.SphereProjectionExact, (2,), 2),
    "lorentz": Case(lambda: geoopt.Lorentz(2.0), (4,), 3),
    "positive-definite": Case(geoopt.SymmetricPositiveDefinite, (3, 3), 6),
    "product": Case(_mixed_product, (18,), 10),
    "stereographic-product": Case(
        lambda: geoopt.StereographicProductManifold(
            (geoopt.PoincareBall(), 2), (geoopt.SphereProjection(), 2)
        ),
        (4,),
        4,
    ),
    "scaled": Case(lambda: geoopt.Scaled(geoopt.Sphere(), 2.0), (3,), 2),
    "scaled-twice": Case(
        lambda: geoopt.Scaled(geoopt.Scaled(geoopt.Stiefel(), 0.5), 3.0, learnable=True), (3, 2), 3
    ),
    "scaled-each": Case(lambda: geoopt.Scaled(geoopt.Sphere(), [[1.0], [2.0]]), (2, 3), 4),
    "special-orthogonal": Case(SpecialOrthogonal, (3, 3), 3),
    "grassmann": Case(Grassmann, (5, 2), 6),
    "grassmann-complex": Case(Grassmann, (3, 2), 4, is_complex=True),
    "complex-sphere": Case(ComplexSphere, (3,), 5, is_complex=True),
    "unitary-square": Case(Unitary, (2, 2), 4, is_complex=True),
    "unitary-tall": Case(Unitary, (3, 2), 8, is_complex=True),
    "birkhoff": Case(geoopt.BirkhoffPolytope, (3, 3), 4, samples_gibbs=False),
    "upper-half": Case(geoopt.UpperHalf, (2, 2), 6, is_complex=True, samples_gibbs=False),
    "bounded-domain": Case(geoopt.BoundedDomain, (2, 2), 6, is_complex=True, samples_gibbs=False),
    "own-manifold": Case(Ellipsoid, (3,), 2, samples_gibbs=False),
    "product-with-fallback": Case(
        lambda: geoopt.ProductManifold((geoopt.Scaled(Ellipsoid(), 2.0), 3), (geoopt.Lorentz(), 3)),
        (6,),
        4,
        samples_gibbs=False,
    ),
}

every_case = pytest.mark.parametrize("case", CASES.values(), ids=CASES)
_GIBBS = {name: case for name, case in CASES.items() if case.samples_gibbs}
every_gibbs_case = pytest.mark.parametrize("case", _GIBBS.values(), ids=_GIBBS)
