"""Which geometry serves which manifold."""

from collections.abc import Callable

import geoopt

from torch_slba import manifolds
from torch_slba.geometry import sphere, stiefel
from torch_slba.geometry.base import Geometry
from torch_slba.geometry.birkhoff import BirkhoffGeometry
from torch_slba.geometry.box import BoxGeometry
from torch_slba.geometry.composite import ProductGeometry, ScaledGeometry
from torch_slba.geometry.curved import LorentzGeometry, StereographicGeometry
from torch_slba.geometry.euclidean import EuclideanGeometry
from torch_slba.geometry.fallback import FallbackGeometry
from torch_slba.geometry.positive_definite import PositiveDefiniteGeometry
from torch_slba.geometry.siegel import SiegelGeometry

GeometryFactory = Callable[[geoopt.Manifold], Geometry]

# A subclass that overrides one of these is another manifold than its parent.
_DEFINING_METHODS = ("inner", "retr", "expmap", "proju", "projx", "egrad2rgrad")

_GEOMETRIES: dict[type, GeometryFactory] = {
    geoopt.Euclidean: EuclideanGeometry,
    geoopt.Sphere: sphere.sphere_geometry,
    geoopt.SphereExact: sphere.sphere_geometry,
    geoopt.CanonicalStiefel: stiefel.StiefelGeometry,
    geoopt.EuclideanStiefel: stiefel.EuclideanStiefelGeometry,
    geoopt.EuclideanStiefelExact: stiefel.EuclideanStiefelGeometry,
    geoopt.Stereographic: StereographicGeometry,
    geoopt.StereographicExact: StereographicGeometry,
    geoopt.Lorentz: LorentzGeometry,
    geoopt.SymmetricPositiveDefinite: PositiveDefiniteGeometry,
    geoopt.BirkhoffPolytope: BirkhoffGeometry,
    geoopt.UpperHalf: SiegelGeometry,
    geoopt.BoundedDomain: SiegelGeometry,
    geoopt.Scaled: lambda scaled: ScaledGeometry(scaled, geometry_for(scaled.base)),
    geoopt.ProductManifold: lambda product: ProductGeometry(
        product, [geometry_for(factor) for factor in product.manifolds]
    ),
    manifolds.Box: BoxGeometry,
    manifolds.ComplexSphere: sphere.ComplexSphereGeometry,
    manifolds.Grassmann: stiefel.GrassmannGeometry,
    manifolds.SpecialOrthogonal: stiefel.RotationGeometry,
    manifolds.Unitary: stiefel.UnitaryGeometry,
}


def register_geometry(manifold_class: type, geometry_class: GeometryFactory) -> None:
    """Make optimizers created from now on use ``geometry_class(manifold)`` for this manifold.

    Subclasses of ``manifold_class`` get it too, unless they override the metric, the retraction
    or a projection.
    """
    if not (isinstance(manifold_class, type) and issubclass(manifold_class, geoopt.Manifold)):
        raise TypeError(
            f"manifold_class must be a subclass of geoopt.Manifold, not {manifold_class!r}. "
            "Pass the class itself, not an instance."
        )
    wrong_class = isinstance(geometry_class, type) and not issubclass(geometry_class, Geometry)
    if wrong_class or not callable(geometry_class):
        raise TypeError(
            f"geometry_class must be a subclass of Geometry, not {geometry_class!r}. "
            "Pass the class itself, not an instance."
        )
    _GEOMETRIES[manifold_class] = geometry_class


def geometry_for(manifold: geoopt.Manifold | None) -> Geometry:
    """The geometry that the optimizers use for a manifold. ``None`` stands for flat space."""
    if manifold is None:
        return EuclideanGeometry(geoopt.Euclidean())
    if not isinstance(manifold, geoopt.Manifold):
        raise TypeError(
            f"Expected a geoopt.Manifold instance or None, not {manifold!r}. "
            "Write geoopt.Sphere(), for example, with the parentheses."
        )
    own_class = type(manifold)
    for ancestor in own_class.__mro__:
        if ancestor in _GEOMETRIES and all(
            getattr(own_class, name) is getattr(ancestor, name) for name in _DEFINING_METHODS
        ):
            return _GEOMETRIES[ancestor](manifold)
    return FallbackGeometry(manifold)
