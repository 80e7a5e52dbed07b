"""Manifolds that geoopt lacks. They work with geoopt's own optimizers too."""

from torch_slba.manifolds.box import Box
from torch_slba.manifolds.complex_sphere import ComplexSphere
from torch_slba.manifolds.orthonormal import Grassmann, SpecialOrthogonal, Unitary

__all__ = ["Box", "ComplexSphere", "Grassmann", "SpecialOrthogonal", "Unitary"]
