"""Shorter plain steps while the running loss is worse than it has been."""

from typing import NamedTuple

from torch_slba.layerwise.numerics.running import FAST, newest_weight


class SetbackRule(NamedTuple):
    """Noise widens the losses' spread, which lengthens the steps. Without: `setback_damping`."""

    #: The records follow the running loss by this share, since the data may change.
    record_weight: float = 0.01
    #: A loss may also rise for no fault of the steps, as in a curriculum.
    least_damping: float = 0.25


RULE = SetbackRule()


class Progress(NamedTuple):
    steps: int = 0
    #: The running mean of the batches' losses, and their mean squared distance from it.
    loss: float = 0.0
    variance: float = 0.0
    #: The records of that running mean.
    lowest: float = 0.0
    highest: float = 0.0

    def updated(self, batch_loss: float) -> "Progress":
        if not self.steps:
            return Progress(1, batch_loss, 0.0, batch_loss, batch_loss)
        surprise = batch_loss - self.loss
        loss = self.loss + newest_weight(self.steps) * surprise
        weight = newest_weight(self.steps - 1)
        return Progress(
            self.steps + 1,
            loss,
            self.variance + weight * (surprise**2 - self.variance),
            min(loss, self.lowest + RULE.record_weight * (loss - self.lowest)),
            max(loss, self.highest + RULE.record_weight * (loss - self.highest)),
        )

    def damping(self, maximize: bool) -> float:
        """1 / (1 + z²/2), if the running loss is z standard errors behind its record."""
        setback = self.highest - self.loss if maximize else self.loss - self.lowest
        if not setback:
            return 1.0
        squared_error = self.variance / min(self.steps, 2 / FAST - 1)
        return max(squared_error / (squared_error + setback**2 / 2), RULE.least_damping)
