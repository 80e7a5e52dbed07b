"""Global search for the minimum of a function, in one call or by ask and tell."""

from torch_slba.search.ask_tell import Search
from torch_slba.search.interface import minimize
from torch_slba.search.result import MinimizeResult

__all__ = ["MinimizeResult", "Search", "minimize"]
