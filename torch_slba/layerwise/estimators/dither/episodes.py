"""The dither and the step for a policy that acts in a simulator.

Its returns are chaotic at a small scale, so the slope and the curvature there suggest far too short
a step. And they have plateaus, which only another policy for the whole episode can leave. So each
episode tries a wide change of the weights, and only the returns' spread sets the length.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from torch import Size, Tensor

from torch_slba.arrays import Array
from torch_slba.layerwise.contracts.runner import ReplayFailure, Request
from torch_slba.layerwise.contracts.sites import Site
from torch_slba.layerwise.estimators.dither.statistics import LossStatistics
from torch_slba.layerwise.estimators.dither.targets import Targets
from torch_slba.layerwise.layout.passes import Passes
from torch_slba.transfers import on_host
from torch_slba.tuning.policies import LARGEST_GROWTH, LEAST_TICKS, MOST_WEIGHTS


class EpisodeRule(NamedTuple):
    """Without: `episodes`."""

    least_ticks: int = LEAST_TICKS
    wild_radii: tuple[float, float] = (4.0, 16.0)
    #: The length is the change that moves a return by so many spreads, up to the longest.
    spreads: float = 3.0
    longest: float = 2.0


RULE = EpisodeRule()


def acting_site(targets: Targets, passes: Passes) -> Site | None:
    """The last site of a small model that runs again and again, with a row for each example."""
    last = next(reversed(targets.calls)).of if targets.calls else None
    ticks = len({call.forward for call in targets.calls if call.of == last})
    weights = sum(site.width * max(site.inputs, 1) for site in targets.sizes)
    rows = {math.prod(outputs.shape) for outputs in targets.calls.values()}
    is_fit = rows == {passes.batch.examples} and weights <= MOST_WEIGHTS
    found = set(passes.ranks.gather(last if is_fit and ticks >= RULE.least_ticks else None))
    return found.pop() if len(found) == 1 else None


def are_played(site: Site, dither: Callable[[float], Request], passes: Passes) -> bool:
    """Whether the site's outputs are bounded actions, which change what it is later given."""

    def play(radius: float) -> tuple[list[float], Array]:
        sums: list[Tensor] = []

        def note(inputs: Tensor, shape: Size) -> None:
            sums.append(inputs.float().abs().nansum())

        watched = {call: note for call in passes.survey.calls if call.of == site}
        try:
            losses = passes.run(dither(radius)._replace(watched=watched, is_tentative=True))
        except ReplayFailure:
            # A simulator may refuse wild actions, and on one rank alone.
            losses = np.full_like(passes.centre, np.nan)
        return on_host(sums).tolist() if sums else [], passes.gather([losses])[0]

    (seen, near), (seen_far, far) = map(play, RULE.wild_radii)
    change, far_change = (np.abs(each[1] - each[0]).mean() for each in (near, far))
    return passes.ranks.any(seen != seen_far) and bool(far_change <= LARGEST_GROWTH * change)


def lengthening(statistics: LossStatistics) -> float:
    """The factor on the usual length."""
    return max(min(RULE.spreads * statistics.spread_range, RULE.longest) / statistics.length, 1)
