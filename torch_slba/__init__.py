"""Train geoopt manifold parameters from loss values alone."""

from torch_slba.geometry import Geometry, register_geometry
from torch_slba.monitor import TensorBoardMonitor
from torch_slba.optimizers.adaptive import AdaptiveSLBA
from torch_slba.optimizers.slba import SLBA

__all__ = ["SLBA", "AdaptiveSLBA", "Geometry", "TensorBoardMonitor", "register_geometry"]
