"""The plain step's gain: the g of equation (2) in docs/layerwise.md."""

import math
from typing import NamedTuple

from torch import Tensor


class GainRule(NamedTuple):
    """Rules 1 and 2 of "The step's length". A length is what the losses' statistics suggest."""

    #: Lengths that a first step moves for each unit of lr.
    lengths_per_lr: float = 2.5
    #: After about so many steps they shrink as 1/√steps. Without: `decay_with_steps`.
    full_steps: float = 20
    #: With fewer slopes in a step, it shrinks as their signal does. Without: `small_batch`.
    full_slopes: int = 224
    #: A move is divided by its effect, but not by less than this, since the curvature limits the
    #: time step. Without: `gain_bound`. The curvature overstates that limit for a rough loss,
    #: and for a rotation, which cannot stretch.
    least_effect: float = 0.15
    least_effect_if_rough: float = 0.04
    least_effect_of_rotation: float = 0.01


RULE = GainRule()


def gain(effect: Tensor, steps: int, slopes: float, turns: bool, is_rough: bool) -> Tensor:
    """The factor on a move at lr = 1. ``effect`` is its mean square, in lengths."""
    lengths = RULE.lengths_per_lr / math.sqrt(1 + steps / RULE.full_steps)
    lengths *= math.sqrt(min(slopes / RULE.full_slopes, 1))
    least = RULE.least_effect_if_rough if is_rough else RULE.least_effect
    return lengths * (effect + (RULE.least_effect_of_rotation if turns else least) ** 2).rsqrt()
