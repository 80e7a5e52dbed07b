"""Coordinates in, a point of the manifold out. Nothing here knows of losses or optimizers."""

from torch_slba.geometry.base import Geometry
from torch_slba.geometry.euclidean import EuclideanGeometry
from torch_slba.geometry.registry import geometry_for, register_geometry

__all__ = ["EuclideanGeometry", "Geometry", "geometry_for", "register_geometry"]
