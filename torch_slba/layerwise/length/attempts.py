"""Making a trial again, farther, while it is lost in the rounding of activations.

A move shifts the top of the stream in opposite ways at a trial's two ends. Rounded activations do
not, until the move is longer. Nor does a product of two moves, as in LoRA, but that gets worse.
"""

from collections.abc import Callable
from typing import NamedTuple

from torch_slba.arrays import Array
from torch_slba.layerwise.length.rate import RULE

_MOST_ATTEMPTS = 4
# At four times the length, a parabola's asymmetry is four times as large, and rounding's no larger.
_GROWTH_IF_CURVED = 2


class Attempt(NamedTuple):
    rate: float
    #: The losses' changes at the two ends.
    down: Array
    up: Array
    shift: float
    #: What the ends' shifts of the top have in common, over what mirrors.
    asymmetry: float


def above_rounding(attempt: Callable[[float], Attempt], rate: float) -> Attempt:
    best = attempt(rate)
    for _ in range(_MOST_ATTEMPTS - 1):
        if best.asymmetry <= 1 or best.shift > RULE.largest_shift / 2:
            break
        farther = attempt(RULE.largest_factor * best.rate)
        if farther.asymmetry > _GROWTH_IF_CURVED * best.asymmetry:
            break
        best = farther
    return best
