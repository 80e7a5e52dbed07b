"""Measuring which sites the loss is rough in, and how wide a dither each of those needs.

Along a short line a smooth loss follows its slope. Steps, rounding and noise do not, and a narrow
dither would read only them. A loop of radius r follows the loss smoothed over r, so a rough site's
radius grows until the loss looks smooth again, as it does above a rounding, or until it is wide.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from torch_slba.arrays import Array
from torch_slba.layerwise.contracts.sites import Site


class RadiusRule(NamedTuple):
    """Without: `wide_dither`."""

    #: A loss is smooth if it keeps its slope on a line that is so many times shorter, or if it
    #: leaves a parabola by less than this share of its change.
    shortening: float = 30.0
    largest_misfit: float = 0.3
    #: A change below this share of the largest does not count.
    negligible: float = 0.01
    #: The radius for a step. It grows, up to the second, while less than a share of losses change.
    wide: float = 0.3
    widest: float = 3.0
    responding_share: float = 0.25
    #: Its factor in one loop when none change, when too few do, and when enough do.
    factors: tuple[float, ...] = (3.0, 1.5, 0.9)
    #: A site that no loss responds to is tried up to this many times the size of its inputs.
    reach: float = 10.0
    #: The factor between the radii that are measured.
    rung: float = 3.2
    #: More sites than this are measured in as many groups of neighbours.
    groups: int = 4


RULE = RadiusRule()

#: Gives the changes of all ranks' losses, when these sites alone are dithered at a radius.
Respond = Callable[[Sequence[Site], float], Array]


def is_due(loops: int) -> bool:
    """At loops 0, 4, 16 and so on. A layer that starts at zero hides the others at first."""
    return not loops or (loops > 1 and loops.bit_count() == 1 and loops.bit_length() % 2 == 1)


def measure(
    reaches: Mapping[Site, float], respond: Respond, narrow: float
) -> tuple[dict[Site, float], list[Site]]:
    """The radii of the rough sites, and the sites that no dither shows in the losses.

    ``reaches`` gives the size of each site's inputs, as a radius.
    """
    sites = [*reaches]
    radii: dict[Site, float] = {}
    silent: list[Site] = []
    # The last site is most often a smooth head, so it is measured alone.
    edges = np.linspace(0, len(sites) - 1, min(len(sites), RULE.groups)).round().astype(int)
    for group in (sites[start:end] for start, end in pairwise([*edges, None])):
        # Units that a huge bias has killed stay dead, and those that start too small are woken.
        widest = RULE.reach * min(reaches[site] for site in group)
        if (radius := _climb(group, respond, narrow, widest)) is None:
            silent += group
        elif radius > narrow:
            radii |= dict.fromkeys(group, radius)
    if radii and max(radii.values()) <= RULE.rung * narrow:
        # So slight a difference is not worth a second loop.
        radii = dict.fromkeys(sites, max(radii.values()))
    elif len(radii) + len(silent) == len(sites):
        # With no smooth site, a flat loss widens the search.
        radii |= dict.fromkeys(silent, max(RULE.wide, narrow))
    return radii, silent


def adapted(radii: Mapping[Site, float], responding: float) -> dict[Site, float]:
    """After a loop that changed this share of the losses."""
    factor = RULE.factors[(responding > 0) + (responding >= RULE.responding_share)]
    return {
        site: min(max(factor * radius, min(radius, RULE.wide)), RULE.widest)
        for site, radius in radii.items()
    }


def _climb(sites: Sequence[Site], respond: Respond, radius: float, widest: float) -> float | None:
    """The first rung at which the losses are smooth, or else a wide one that changes them."""
    while RULE.rung * radius < 2 * RULE.wide:
        if _is_smooth(sites, respond, radius):
            return radius
        radius *= RULE.rung
    radius = RULE.wide
    while not np.nan_to_num(respond(sites, radius)).any():
        if (radius := RULE.rung * radius) > widest:
            return None
    return radius


@np.errstate(all="ignore")
def _is_smooth(sites: Sequence[Site], respond: Respond, radius: float) -> bool:
    """Whether the losses change along a line of this length, and a slope explains that."""
    end = respond(sites, radius)
    if not (is_known := np.isfinite(end)).any():
        return True
    # A loss that is all but zero shows only its own rounding.
    counts = is_known & (np.abs(end) > RULE.negligible * np.abs(end[is_known]).max())
    if not counts.any():
        return False
    # Most losses keep their slope on a far shorter line, even if a few small jumps lie between.
    ratios = (RULE.shortening * respond(sites, radius / RULE.shortening) / end)[counts]
    if np.mean((ratios > 1 / RULE.rung) & (ratios < RULE.rung)) >= 1 / 2:
        return True
    # At a minimum, or just above a rounding, they still follow a parabola.
    thirds = np.diff([0 * end, *(respond(sites, k * radius / 3) for k in (1, 2)), end], axis=0)
    thirds, end = thirds[:, counts], end[counts]
    # The misfit is scaled to be as large as the whole change if the thirds are unrelated.
    misfits = np.diff(thirds, 2, axis=0)[0] / math.sqrt(2)
    fits = thirds.all(0) & (np.abs(misfits) < RULE.largest_misfit * np.abs(end))
    return bool(fits.mean() > 1 / 2)
