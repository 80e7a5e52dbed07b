"""Choosing by measurement how the rows of an example share its dither.

A common shift is the quietest while the rows' errors add up, as under a mean over tokens. It is
blind if they cancel, as in a distance, and misleads if they are unrelated or only one counts.
"""

import math
from collections import Counter
from collections.abc import Callable, Iterable, Mapping
from typing import NamedTuple

import numpy as np

from torch_slba.arrays import Array
from torch_slba.layerwise.contracts.runner import Survey
from torch_slba.layerwise.contracts.sites import Kind, Site
from torch_slba.layerwise.layout.batch import Batch
from torch_slba.layerwise.layout.rows import Orders, Rows, Sharing
from torch_slba.transfers import on_host

# A site is measured again when the run has grown this many times longer.
_PATIENCE = 4
_SITES_PER_STEP = 4
_FAR_QUIETER = 0.1


class Verdict(NamedTuple):
    sharing: Sharing
    #: The number of loops before the one that measured it.
    loop: int


def rows_per_example(survey: Survey, batch: Batch, orders: Orders) -> dict[Site, float]:
    """Of the sites that have a choice. An image's positions always have their own signs."""
    rows: Counter[Site] = Counter()
    images = {call.of for call in orders if survey.calls[call].is_image}
    for call, order in orders.items():
        if order is not None and call.of not in images:
            rows[call.of] += math.prod(survey.calls[call].shape)
    return {site: count / batch.examples for site, count in rows.items() if count > batch.examples}


def dithered_rows(calls: Iterable[Rows]) -> int:
    """Without padding, and without the rows that the closure never reads."""
    counts = [rows.amplitudes.count_nonzero() for rows in calls]
    return int(on_host(counts).sum()) if counts else 0


def due_sites(
    rows: Mapping[Site, float], verdicts: Mapping[Site, Verdict], loops: int, signal: float
) -> list[Site]:
    """``signal`` is the number of slopes that a step measures for each output of the model.

    Telling the rows apart multiplies the unknowns. So a site waits until the run has measured a
    slope for each of those, and a wide model in a short run spends no pass here.
    """

    def is_due(site: Site) -> bool:
        if site in verdicts:
            return loops + 1 >= _PATIENCE * (verdicts[site].loop + 1)
        return (loops + 1) * signal >= min(rows[site], _weight_inputs(site))

    return list(filter(is_due, rows))[:_SITES_PER_STEP]


def choose(site: Site, rows: float, respond: Callable[[Sharing], Array]) -> Sharing | None:
    """``respond`` gives the losses' changes when this site alone is dithered. None if none do."""
    if rows <= 1:
        return Sharing.COMMON
    if not site.inputs:
        # A bias shifts all rows alike, so nothing else is as exact.
        return Sharing.INPUTS
    signs = respond(Sharing.SIGNS)
    coherence = _squared_ratio(respond(Sharing.COMMON), signs)
    if math.isnan(coherence):
        return None
    # It is the number of rows if their errors are equal, and 1 if they are unrelated.
    is_coherent = coherence > math.sqrt(rows)
    if site.kind == Kind.TABLE:
        return Sharing.COMMON if is_coherent else Sharing.INPUTS
    # The noise is the squared response times the unknowns that it is spread on.
    inputs, unknowns = respond(Sharing.INPUTS), _weight_inputs(site) / rows
    # Rows that nearly coincide cancel in only some examples, so votes would hide their noise.
    if np.square(inputs).sum() * unknowns < _FAR_QUIETER * np.square(signs).sum():
        return Sharing.INPUTS
    if is_coherent:
        return Sharing.COMMON
    return Sharing.INPUTS if _squared_ratio(inputs, signs) * unknowns < 1 else Sharing.SIGNS


def _weight_inputs(site: Site) -> int:
    return site.inputs + site.has_bias


@np.errstate(all="ignore")
def _squared_ratio(first: Array, second: Array) -> float:
    """Of the variances of two normal responses. Each example has one vote, however steep it is."""
    shares = first**2 / (first**2 + second**2)
    shares = shares[np.isfinite(shares)]
    return float((shares.sum() / (1 - shares).sum()) ** 2)
