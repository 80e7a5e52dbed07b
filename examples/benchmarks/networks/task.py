"""A network to train, as every method sees it."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

from torch import nn

from ..problems.base import Closure


@dataclass(frozen=True)
class Task:
    """What requires grad in ``model`` is trained in place. Build a new task for each run."""

    model: nn.Module
    #: Without end, one closure for each minibatch. It gives a loss for each example or token.
    closures: Iterator[Closure]
    #: The held-out loss and accuracy at the present parameters.
    evaluate: Callable[[], tuple[float, float]]

    @property
    def parameters(self) -> list[nn.Parameter]:
        return [parameter for parameter in self.model.parameters() if parameter.requires_grad]
