"""How much of a measured loss is noise or rounding, and how steep the rest is."""

import math

import numpy as np

from torch_slba.search.polish.walker import Walker

# All on one side, since a descent tends to stop exactly on a kink, which would pass for noise.
_OFFSETS = np.array([0.08, 0.37, 0.62, 1.0, 1.29, 1.73, 1.97])
_PARABOLAS = np.vander(_OFFSETS, 3)
_RESIDUAL = np.eye(len(_PARABOLAS)) - _PARABOLAS @ np.linalg.pinv(_PARABOLAS)
# Below this budget, a measurement costs too much, and the loss is taken to be exact.
_SMALLEST_BUDGET = 60
_EPSILON = float(np.finfo(float).eps)


def measure_noise(walker: Walker) -> None:
    """Set ``walker.noise`` to the scatter about a parabola on a line too short for more shape.

    The line grows until the losses on it differ, so the steps of a plateau count as noise too.
    """
    objective, magnitude = walker.objective, walker.magnitude
    if objective.budget < _SMALLEST_BUDGET:
        walker.noise = max(objective.space.rounding * abs(walker.value), 1e-100)
        return
    direction = walker.random_direction()
    length = objective.space.rounding**0.75 * magnitude * min(walker.dimension, 100) ** 0.5
    while length < 0.1 * magnitude and walker.loss(length * direction) == walker.value:
        length *= 10
    losses = walker.losses(np.outer(length * _OFFSETS, direction))
    changes = losses - walker.value
    rounding = _EPSILON * abs(walker.value) / 2
    if not np.isfinite(changes).all():
        walker.noise = max(walker.noise, rounding, 1e-100)
        return
    scatter = np.linalg.norm(_RESIDUAL @ changes) / math.sqrt(len(changes) - 3)
    walker.noise = max(float(scatter), rounding, 1e-100)
    if not objective.random and scatter > 100 * rounding:
        objective.check_random(walker.frame.point, walker.value)
    if objective.random:
        walker.value = float(losses.mean())
        walker.best = (walker.value, walker.frame.point)


def guess_metric(walker: Walker) -> None:
    """Set a round metric whose first step would be a fair part of the point's magnitude."""
    magnitude, direction = walker.magnitude, walker.random_direction()
    length = walker.objective.space.rounding**0.6 * magnitude
    while True:
        change = abs(walker.loss(length * direction) - walker.value)
        if not math.isfinite(change):
            change = abs(walker.loss(-length * direction) - walker.value)
        if change > 30 * walker.noise or length > 0.1 * magnitude:
            break
        length = min(10 * length, 0.3 * magnitude)
    change = max(change, walker.noise) if math.isfinite(change) else length
    slope = change / length * math.sqrt(walker.dimension)
    walker.metric = np.eye(walker.dimension) * (0.3 * magnitude / slope)
