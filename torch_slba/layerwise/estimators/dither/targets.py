"""What a step's dither reaches: the sites, and the parameters that no site accounts for."""

from collections.abc import Container, Set
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_slba.layerwise.contracts.parameters import TrainedParameters
from torch_slba.layerwise.contracts.runner import Outputs
from torch_slba.layerwise.contracts.sites import Call, Kind, Site
from torch_slba.layerwise.estimators.dither import radii
from torch_slba.layerwise.estimators.dither.scales import Scale, Sizes, measure_sizes
from torch_slba.layerwise.estimators.dither.shifts import Dither
from torch_slba.layerwise.estimators.dither.state import DitherState
from torch_slba.layerwise.layout.passes import Passes
from torch_slba.layerwise.numerics.draws import Draws


class Targets(NamedTuple):
    #: This rank's calls, and its positions with a direct use and with a use out of sight.
    calls: dict[Call[Site], Outputs]
    direct: list[int]
    hidden: list[int]
    #: Flags of the entries that a direct dither must leave alone.
    held: dict[Tensor, Tensor]
    #: Alike on all ranks: each site's sizes, and the largest relative rounding.
    sizes: dict[Site, Sizes]
    rounding: float
    #: The direct sites of the parameters that a layer uses too. The loops leave them out.
    penalized: dict[Site, Sizes]

    def only(self, sites: Container[Site]) -> "Targets":
        sizes = {site: size for site, size in self.sizes.items() if site in sites}
        positions = {site.weight for site in sizes if site.kind == Kind.DIRECT}
        return self._replace(
            calls={call: outputs for call, outputs in self.calls.items() if call.of in sizes},
            direct=[position for position in self.direct if position in positions],
            hidden=[position for position in self.hidden if position in positions],
            sizes=sizes,
        )


def find_targets(
    state: DitherState,
    members: TrainedParameters,
    passes: Passes,
    excluded: Set[Site],
    draws: Draws,
) -> tuple[DitherState, Targets]:
    survey, held = passes.survey, passes.runner.held_entries()
    seen = {*survey.direct, *(position for site in survey.sizes for position in site.positions)}
    direct = sorted(seen) if survey.takes_derivative else survey.direct
    rows = {} if survey.takes_derivative else survey.sizes
    rows = {site: own for site, own in rows.items() if site not in excluded}
    seen |= {p for site in state.scales if site.kind != Kind.DIRECT for p in site.positions}
    seen = set().union(*passes.ranks.gather(seen))
    unseen = [member.position for member in members if member.position not in seen]
    if untried := [position for position in unseen if position not in state.hidden]:
        matters = _changes_losses(untried, members, passes, held, draws)
        state = state._replace(hidden={**state.hidden, **dict.fromkeys(untried, matters)})
    hidden = [position for position in unseen if state.hidden[position]]

    dithered = [members[position] for position in (*direct, *hidden)]
    own = measure_sizes(rows, dithered, members, passes.batch.examples)
    rounding = max([survey.rounding, *(torch.finfo(m.parameter.dtype).eps for m in dithered)])
    everyone, roundings = zip(*passes.ranks.gather((own, rounding)), strict=True)
    sizes = {}
    for site in dict.fromkeys(site for each in everyone for site in each):
        parts = zip(*(each[site] for each in everyone if site in each), strict=True)
        sizes[site] = Sizes(*(sum(part) / len(part) for part in parts))
    calls = {call: outputs for call, outputs in survey.calls.items() if call.of in rows}
    layers = (site for site in sizes if site.kind not in (Kind.DIRECT, Kind.ROTATION))
    twins = {
        members[p].direct_site for site in layers for p in site.positions if members[p].is_flat
    }
    penalized = {site: size for site, size in sizes.items() if site in twins}
    targets = Targets(calls, direct, hidden, held, sizes, max(roundings), penalized)
    return state, targets.only(sizes.keys() - twins)


def _changes_losses(
    positions: list[int],
    members: TrainedParameters,
    passes: Passes,
    held: dict[Tensor, Tensor],
    draws: Draws,
) -> bool:
    """Whether parameters that no call was seen to use matter all the same, as in TorchScript."""
    sizes = measure_sizes({}, [members[position] for position in positions], members, 1)
    scales = {site: Scale.starting_at(size).value for site, size in sizes.items()}
    # Wide enough to show in a stepped loss.
    radius = np.array([radii.RULE.wide])
    losses = passes.run(Dither(members, scales, held, 0, draws).request(radius, {}, (), positions))
    return passes.ranks.any(not np.array_equal(losses, passes.centre))
