"""Finding a library, and the optimizer inside its wrappers."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from torch_slba.optimizers.base import LieBracketOptimizer


@contextmanager
def needing_extra(extra: str) -> Iterator[None]:
    """Make a failed import say what to install."""
    try:
        yield
    except ImportError as error:
        raise ImportError(
            f"torch_slba.integrations.{extra} needs the `{extra}` extra ({error}). "
            f'In the source folder, run `pip install ".[{extra}]"`.'
        ) from error


def unwrap_optimizer(optimizer: Any, user: str) -> LieBracketOptimizer:
    """The optimizer inside a library's wrappers, which drop the loss or scale gradients."""
    while hasattr(optimizer, "optimizer"):
        optimizer = optimizer.optimizer
    if not isinstance(optimizer, LieBracketOptimizer):
        raise TypeError(
            f"{user} computes no gradients, so it needs AdaptiveSLBA or SLBA, not "
            f"{type(optimizer).__name__}; or LayerwiseSLBA, which suits a neural network best."
        )
    return optimizer
