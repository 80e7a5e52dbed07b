"""A local descent that can be paused, compared with a rival, and resumed."""

from abc import ABC, abstractmethod
from collections.abc import Iterator

from torch_slba.search.space import Point


class Descent(ABC):
    """Subclasses write ``_iterate`` as a generator that yields wherever it can pause."""

    #: Whether the loss has shown kinks.
    kinked = False
    #: Whether it is the largest of many terms that each depend on a few blocks.
    sparse = False

    def __init__(self, value: float) -> None:
        #: Whether nothing more can be gained.
        self.finished = False
        #: Whether all that is left to gain is below the noise, and takes averaging.
        self.settled = False
        #: The number of iterations over which progress can be judged.
        self.window = 4
        self._trail = [value]
        self._heights = [0.0]
        self._iterations = self._iterate()

    @property
    @abstractmethod
    def best(self) -> tuple[float, Point]:
        """The loss and the point to show for it so far."""

    @property
    @abstractmethod
    def noise(self) -> float:
        """The standard deviation of a loss near the point."""

    @property
    def height(self) -> float:
        """How far the present loss is above the best, for a descent that also steps uphill."""
        return 0.0

    @abstractmethod
    def _iterate(self) -> Iterator[None]: ...

    @property
    def drop(self) -> float:
        """The gain since the start."""
        return self._trail[0] - self.best[0]

    @property
    def recent_drop(self) -> float:
        """The gain over the last window; infinite until a window has passed.

        A descent that hovers above its best has about that height still to gain.
        """
        if len(self._trail) <= self.window:
            return float("inf")
        gain = self._trail[-1 - self.window] - self._trail[-1]
        return max(gain, sum(self._heights[-self.window :]) / self.window)

    def advance(self) -> None:
        """Make one iteration."""
        try:
            next(self._iterations)
        except StopIteration:
            self.finished = True
        self._trail.append(self.best[0])
        self._heights.append(self.height)
