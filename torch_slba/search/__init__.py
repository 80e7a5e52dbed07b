"""Global search for a function of a manifold's points, in one call."""

from torch_slba.search.interface import minimize
from torch_slba.search.result import MinimizeResult

__all__ = ["MinimizeResult", "minimize"]
