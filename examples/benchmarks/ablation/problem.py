"""A task on which a rule may prove its worth."""

from collections.abc import Callable
from typing import NamedTuple

from ..problems.base import Task


class Problem(NamedTuple):
    #: Takes a seed, and the ``files`` if there are any.
    build: Callable[..., Task]
    steps: int
    files: tuple[str, ...] = ()
    #: Whether the rate falls to zero.
    decays: bool = True
