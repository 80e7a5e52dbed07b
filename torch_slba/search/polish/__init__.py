"""Local descent on whole gradients, in a frame that is learnt from the measurements."""

from torch_slba.search.polish.polish import Polish

__all__ = ["Polish"]
