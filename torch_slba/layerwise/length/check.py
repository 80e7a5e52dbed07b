"""The check of the plain step's length: what did the last few moves do to a new batch's losses?"""

import math
from typing import NamedTuple

from torch_slba.layerwise.contracts.parameters import USUAL_LR
from torch_slba.layerwise.length.parabolas import Parabolas, standard_errors
from torch_slba.layerwise.numerics.running import LARGEST_LENGTH_RATIO


class CheckRule(NamedTuple):
    """Rule 4 of "The step's length" in docs/layerwise.md. Without: `length_check`."""

    period: int = 8
    #: The moves are too long if the parabola is lowest before this share of them, and the check
    #: has lengthened them. If it has not, they are too long where the loss has risen.
    long_ratio: float = 0.6
    #: Page's CUSUM test, in standard errors: what each check must exceed, and the sum must reach.
    allowance: float = 0.5
    threshold: float = 2.0
    #: It lengthens up to this length, relative to the outputs.
    longest: float = 0.5
    #: It keeps a copy of the weights, so a model with more of them goes without.
    most_entries: int = 2**21


RULE = CheckRule()


class LengthCheck(NamedTuple):
    #: The best length over the length taken, as the last check measured it. NaN before the first.
    ratio: float = math.nan
    #: Multiplies the length that the losses' statistics suggest.
    factor: float = 1.0
    #: The longest length that a check has asked for. The factor takes none beyond it.
    longest: float = 0.0
    #: The evidence so far that the steps are too short, and that they are too long.
    shortness: float = 0.0
    excess: float = 0.0

    def factor_on(self, length: float) -> float:
        """A factor that was found for a short length must not multiply it once it has grown.

        Without: `checked_ceiling`.
        """
        return min(self.factor, max(self.longest / length, 1))

    def updated(self, along_moves: Parabolas, lr: float, length: float) -> "LengthCheck":
        """``lr`` is the moves' mean rate. The check does not undo a low one, as a schedule's."""
        (slopes, curvatures), factor = along_moves, self.factor_on(length)
        short = standard_errors(min(lr / USUAL_LR, 1) * slopes - curvatures)
        long = standard_errors((RULE.long_ratio if factor > 1 else 1 / 2) * curvatures - slopes)
        shortness = max(self.shortness + short - RULE.allowance, 0)
        excess = max(self.excess + long - RULE.allowance, 0)
        ratio = _best_ratio(float(slopes.sum()), float(curvatures.sum()))
        if excess > RULE.threshold:
            return self._replace(ratio=ratio).halved(length)
        if shortness > RULE.threshold:
            factor = min(2 * factor, max(RULE.longest / length, 1))
            return LengthCheck(ratio, factor, factor * length)
        return self._replace(ratio=ratio, shortness=shortness, excess=excess)

    def halved(self, length: float) -> "LengthCheck":
        factor = max(self.factor_on(length) / 2, 1 / LARGEST_LENGTH_RATIO)
        return LengthCheck(self.ratio, factor, factor * length)


def _best_ratio(slope: float, curvature: float) -> float:
    if slope <= 0:
        return 0.0 if slope or curvature else math.nan
    return slope / max(curvature, slope / LARGEST_LENGTH_RATIO)
