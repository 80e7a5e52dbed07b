"""Compact manifolds that geoopt lacks. They work with geoopt's own optimizers too."""

from torch_slba.manifolds.complex_sphere import ComplexSphere
from torch_slba.manifolds.orthonormal import Grassmann, SpecialOrthogonal, Unitary

__all__ = ["ComplexSphere", "Grassmann", "SpecialOrthogonal", "Unitary"]
