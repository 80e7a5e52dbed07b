"""What an estimator hands to a move, and what a length hands to it."""

from typing import NamedTuple

from torch import Tensor


class Factors(NamedTuple):
    """A site's gradient, up to a positive factor, as Σ error ⊗ input over the first axis."""

    #: Shaped (rows, groups, outputs). They point uphill.
    errors: Tensor
    #: Shaped (rows, groups, inputs), with a bias's constant last. For a table, the tokens.
    inputs: Tensor


class Sample(NamedTuple):
    """Some rows of a site's inputs as it met them, for its metric."""

    #: Shaped (rows, groups, inputs), without a bias's constant. For a table, the tokens.
    inputs: Tensor
    #: For each of them, the row of the factors that it took part in.
    owners: Tensor


class StepSize(NamedTuple):
    #: The factor on the move's direction. It is negative for a descent.
    gain: Tensor | float
    #: The factor on the mean loss's gradient in the mean move. Decay and noise must match it.
    time_step: Tensor
