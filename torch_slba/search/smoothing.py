"""Descent with probes so wide that they average over small wells and feel the slope beneath."""

import numpy as np

from torch_slba.search.objective import Objective
from torch_slba.search.space import Point

# Radii, as shares of the point's magnitude.
_FIRST_RADIUS = 1.0
_LAST_RADIUS = 1 / 30
_FEWEST_PAIRS = 4
# Bounds the memory of a batch, in numbers.
_LARGEST_BATCH = 2**22


def smooth_descent(
    objective: Objective, point: Point, evaluations: int, reach: float, rng: np.random.Generator
) -> Point:
    """Move to a weighted mean of the better half of the probes, again and again, as they narrow.

    This is an evolution strategy with mirrored samples. It uses the losses' order alone, because
    wide probes meet values of any size. In flat space, ``reach`` multiplies the radii.
    """
    space = objective.space
    rounds = 35 + space.size // 2
    pairs = max(min(evaluations // rounds, _LARGEST_BATCH // space.size) // 2, _FEWEST_PAIRS)
    weights = np.log((pairs + 0.5) / np.arange(1, pairs + 1))
    weights /= weights.sum()
    lengths = [
        reach * length if factor.flat else length
        for factor, length in zip(space.factors, space.unit_lengths(point), strict=True)
    ]
    for radius in np.geomspace(_FIRST_RADIUS, _LAST_RADIUS, evaluations // (2 * pairs)):
        steps = radius * rng.normal(size=(pairs, space.size))
        steps = np.concatenate([steps, -steps])
        losses = objective(space.move(point, steps, lengths))
        # Ties, as on a plateau, must not favour the first of each mirrored pair.
        order = np.lexsort((rng.random(len(losses)), losses))
        mean = weights @ steps[order[:pairs]]
        point = [tensor[0] for tensor in space.move(point, mean[None], lengths)]
    return point
