"""The few passes that show which rows are whose, and how an example's rows share its dither."""

from collections.abc import Collection
from typing import NamedTuple

import numpy as np
import torch

from torch_slba.arrays import Array, Mask
from torch_slba.layerwise.contracts.parameters import TrainedParameters
from torch_slba.layerwise.contracts.sites import Kind, Site
from torch_slba.layerwise.estimators.dither.shifts import Dither, Gates
from torch_slba.layerwise.estimators.dither.state import DitherState
from torch_slba.layerwise.estimators.dither.targets import Targets
from torch_slba.layerwise.layout import sharing
from torch_slba.layerwise.layout.passes import Passes
from torch_slba.layerwise.layout.row_search import RowSearch
from torch_slba.layerwise.layout.rows import Orders, Plan, Planner, Sharing
from torch_slba.layerwise.numerics.draws import Draws


class Planning(NamedTuple):
    members: TrainedParameters
    passes: Passes
    targets: Targets
    dither: Dither
    planner: Planner
    radius: float
    draws: Draws

    def search_rows(self, search: RowSearch, seed: list[int]) -> None:
        tests = search.run(np.random.default_rng(seed))
        test = next(tests, None)
        while self.passes.ranks.any(test is not None):
            plan = (
                {}
                if test is None
                else restricted(self.planner.plan(test.orders, {}), test.examples)
            )
            try:
                test = tests.send(self._changes(plan, []))
            except StopIteration:
                test = None

    def measure_sharings(self, state: DitherState, orders: Orders, modes: int) -> DitherState:
        batch, verdicts = self.passes.batch, dict(state.sharings)
        own = sharing.rows_per_example(self.passes.survey, batch, orders), batch.examples
        counts, examples = zip(*self.passes.ranks.gather(own), strict=True)
        rows = {site: count for each in counts for site, count in each.items()}
        signal = sum(examples) * modes / max(sum(site.width for site in self.targets.sizes), 1)
        for site in sharing.due_sites(rows, verdicts, state.loops, signal):
            found = self._measure_sharing(site, orders, sum(examples))
            old = verdicts[site].sharing if site in verdicts else Sharing.COMMON
            verdicts[site] = sharing.Verdict(found or old, state.loops)
        return state._replace(sharings=verdicts)

    def lay_out(self, orders: Orders, sharings: dict[Site, Sharing]) -> Plan:
        """It also gives the dither the gates that this plan needs."""
        examples, sizes = self.passes.batch.examples, self.targets.sizes
        self.dither.gates = {
            site: Gates(site, self.members.leader(site), sizes[site].input, examples, self.draws)
            for site in dict.fromkeys(call.of for call in orders)
            if sharings.get(site) == Sharing.INPUTS
        }
        return self.planner.plan(orders, sharings)

    def respond(self, plan: Plan, positions: list[int]) -> Array:
        """The changes of all ranks' losses under a part of the dither."""
        return np.concatenate(self.passes.ranks.gather(self._changes(plan, positions)))

    def respond_at(self, plan: Plan, sites: Collection[Site]) -> Array:
        own = {call: rows for call, rows in plan.items() if call.of in sites}
        return self.respond(own, [site.weight for site in sites if site.kind == Kind.DIRECT])

    def _changes(self, plan: Plan, positions: list[int]) -> Array:
        parts = (
            [p for p in own if p in positions] for own in (self.targets.direct, self.targets.hidden)
        )
        request = self.dither.request(np.array([self.radius]), plan, *parts)
        return self.passes.run(request) - self.passes.centre

    def _measure_sharing(self, site: Site, orders: Orders, examples: int) -> Sharing | None:
        own = {call: order for call, order in orders.items() if call.of == site}
        rows = sharing.dithered_rows(self.lay_out(own, {site: Sharing.COMMON}).values())
        return sharing.choose(
            site,
            sum(self.passes.ranks.gather(rows)) / examples,
            lambda how: self.respond(self.lay_out(own, {site: how}), []),
        )


def restricted(plan: Plan, examples: Mask) -> Plan:
    """The plan with no dither at the other examples."""
    # The last chain is no example's.
    chosen = torch.from_numpy(np.append(examples, False))
    parts = {
        name: rows._replace(amplitudes=rows.amplitudes * chosen.to(rows.chains.device)[rows.chains])
        for name, rows in {id(rows): rows for rows in plan.values()}.items()
    }
    return {call: parts[id(rows)] for call, rows in plan.items()}
