"""The dithered passes around the loop: step 1 of "The equation" in docs/layerwise.md."""

import math
from collections.abc import Sequence, Set

import numpy as np

from torch_slba.arrays import Array, Mask
from torch_slba.dither.fourier import fourier_loop
from torch_slba.layerwise.contracts.parameters import TrainedParameters
from torch_slba.layerwise.contracts.runner import Request, Response
from torch_slba.layerwise.contracts.sites import Site
from torch_slba.layerwise.estimators.dither import coupling, episodes, radii
from torch_slba.layerwise.estimators.dither.coupling import Coupling
from torch_slba.layerwise.estimators.dither.inputs import InputRecord
from torch_slba.layerwise.estimators.dither.planning import Planning, restricted
from torch_slba.layerwise.estimators.dither.readout import Readout, find_readout, readout_of_results
from torch_slba.layerwise.estimators.dither.scales import Scale, boosts, is_balance_due
from torch_slba.layerwise.estimators.dither.shifts import Dither
from torch_slba.layerwise.estimators.dither.state import DitherState
from torch_slba.layerwise.estimators.dither.statistics import STEPS_TO_WAKE, LossStatistics
from torch_slba.layerwise.estimators.dither.targets import Targets
from torch_slba.layerwise.layout.passes import Passes
from torch_slba.layerwise.layout.row_search import RowSearch
from torch_slba.layerwise.layout.rows import Orders, Planner, Sharing
from torch_slba.layerwise.numerics.draws import Draws


class Loop:
    """A loop around the smooth sites, or a wide one around the rough sites.

    They go round apart, since a wide dither would drown a narrow one. Call `plan`, then `balance`
    if the steps are too short, and then `probe`. ``lengthening`` is the factor by which the steps
    are longer than the losses suggest.
    """

    #: Of this rank's examples, at each vertex.
    losses: Array

    def __init__(
        self,
        state: DitherState,
        members: TrainedParameters,
        passes: Passes,
        targets: Targets,
        draws: Draws,
        probes: int,
        lengthening: float,
        is_wide: bool = False,
    ) -> None:
        self.state, self.members, self.passes, self.targets = state, members, passes, targets
        self._draws = draws
        #: Shaped (probes, modes), for a radius of 1.
        self.vertices = fourier_loop(probes - 1)
        self._radii = {s: r for s, r in (state.radii or {}).items() if s in targets.sizes}
        self.is_wide = is_wide
        self.radius = state.statistics.narrow_radius(targets.rounding, lengthening)
        if is_wide:
            self.radius = max(self._radii.values())
        self.scales = {}
        for site, own in targets.sizes.items():
            scale = (state.scales.get(site) or Scale.starting_at(own)).blended(
                own, members.is_sampling
            )
            boost = self._radii[site] / self.radius if self.is_wide else max(scale.boost, 1)
            self.scales[site] = scale._replace(boost=boost)
        values = {site: scale.value for site, scale in self.scales.items()}
        self.dither = Dither(members, values, targets.held, passes.batch.examples, draws)
        planner = Planner(passes.survey, passes.batch, draws)
        self._planning = Planning(
            members, passes, targets, self.dither, planner, self.radius, draws
        )

    def measure_radii(self) -> DitherState:
        """For a narrow loop around all sites, which does not go round."""
        state, passes = self.state, self.passes
        orders = RowSearch(self.targets.calls, passes, state.orders, True).orders
        plan = self._planning.lay_out(orders, {s: v.sharing for s, v in state.sharings.items()})

        def respond(sites: Sequence[Site], radius: float) -> Array:
            return self._planning._replace(radius=radius).respond_at(plan, sites)

        scales = {site: scale.value for site, scale in self.scales.items()}
        reaches = {site: own.input / scales[site] for site, own in self.targets.sizes.items()}
        found, silent = radii.measure(reaches, respond, self.radius)
        old, grown, wide = state.radii or {}, {}, radii.RULE.wide
        if state.is_episodic or self._plays_episodes(orders):
            state = state._replace(is_episodic=True)
            found = {site: max(found.get(site, 0), wide) for site in scales}
        for site, radius in found.items():
            if min(radius, old.get(site, 0)) >= wide:
                # The loops have adapted it better than one line can.
                found[site] = old[site]
            elif radius > wide:
                # Outputs that are too small to be felt are no measure of the steps either.
                grown[site] = self.scales[site]._replace(first=scales[site] * radius / wide)
                found[site] = wide
        # A layer that is frozen for a while keeps its radius.
        found |= {site: radius for site, radius in old.items() if site not in scales}
        is_noisy = bool(found) and bool(np.nan_to_num(respond([], 0.0)).any())
        return state.with_radii(found)._replace(
            scales={**state.scales, **grown}, silent=tuple(silent), is_noisy=is_noisy
        )

    def plan(self, seed: list[int]) -> None:
        state, passes, planning = self.state, self.passes, self._planning
        may_wake = self.is_wide or state.measurements < STEPS_TO_WAKE
        search = RowSearch(self.targets.calls, passes, state.orders, may_wake)
        # A closure's own noise would look like a wrong order, so the most usual one stands.
        if not (self.is_wide and state.is_noisy):
            planning.search_rows(search, seed)
        found = {
            k: order for each in passes.ranks.gather(search.found) for k, order in each.items()
        }
        state = state._replace(orders={**state.orders, **found})
        if state.is_episodic:
            self.state, sharings = state, dict.fromkeys(self.scales, Sharing.INPUTS)
        else:
            self.state = planning.measure_sharings(state, search.orders, self.vertices.shape[1])
            sharings = {site: verdict.sharing for site, verdict in self.state.sharings.items()}
        self._plan = planning.lay_out(search.orders, sharings)
        #: Whether it was just found that no layer's rows follow the examples' losses.
        self.is_unattributed = bool(search.found) and not any(search.orders.values())
        own = {call.of for call, order in search.orders.items() if order is not None}
        #: The sites that read the examples' own losses. The others read only the mean.
        self.attributed: Set[Site] = set().union(*passes.ranks.gather(own))

    def balance(self) -> None:
        if self.is_wide or not is_balance_due(len(self.scales), self.state.loops):
            return
        responses = {}
        for site, scale in sorted(self.scales.items()):
            changes = self._planning.respond_at(self._plan, [site])
            responses[site] = float(np.median(np.abs(np.nan_to_num(changes)))) / scale.boost
        factors = boosts(responses)
        self.scales = {site: s._replace(boost=factors[site]) for site, s in self.scales.items()}
        self.dither.scales = {site: scale.value for site, scale in self.scales.items()}

    def probe(self) -> None:
        """It sets this rank's ``losses`` at each vertex, the inputs' ``record`` and the readout."""
        passes, couplings = self.passes, [*self.state.couplings]
        is_due = (
            radii.is_due(self.state.loops) and bool(self.attributed) and not self.state.is_noisy
        )
        leaks = coupling.find_leaks(self._run_group, passes) if is_due else []
        found = Coupling.NONE if is_due else couplings[self.is_wide]
        is_kept = bool(leaks) or found == Coupling.LOSS
        centre = passes.runner.run(Request(keeps_results=True)).results if is_kept else {}
        responses = self._go_round(keeps_results=bool(centre))
        changes, dithered = self.losses - passes.centre, [each.results for each in responses]
        replay = coupling.replayer(centre, dithered, self._plan, passes) if is_kept else None
        found = coupling.find_coupling(leaks, replay, passes) if leaks else found
        if respond := {Coupling.LOSS: replay, Coupling.MODEL: self._run_group}.get(found):
            self.losses = self.losses + coupling.spills(respond, found, len(self.vertices), passes)
        couplings[self.is_wide] = found
        self.state = self.state._replace(couplings=(couplings[0], couplings[1]))

        self.readout: Readout | None = None
        if self.members.is_sampling:
            # A mean Jacobian would change the law that is sampled.
            return
        if replay and found == Coupling.LOSS:
            self.readout = self._agreed(readout_of_results(centre, dithered, self.passes.batch))
        elif self.state.readout_width != 0:
            self.readout = self._find_readout([each.readouts for each in responses], changes)

    def learnt(self, statistics: LossStatistics) -> DitherState:
        """The state with the ``statistics`` that this loop's losses gave."""
        state, statistics = self.state, statistics._replace(is_stepped=self.is_wide)
        if not self.is_wide:
            return state._replace(statistics=statistics)
        own = radii.adapted(self._radii, statistics.responding)
        return state._replace(rough=statistics, radii={**(state.radii or {}), **own})

    def narrowed(self) -> DitherState:
        """The state after a loop on which most losses were not finite."""
        own = {site: radius / radii.RULE.rung for site, radius in self._radii.items()}
        return self.state._replace(radii={**(self.state.radii or {}), **own})

    def _plays_episodes(self, orders: Orders) -> bool:
        site = episodes.acting_site(self.targets, self.passes)
        if site is None or self.members.is_sampling:
            return False
        own = {call: order for call, order in orders.items() if call.of == site}
        plan = self._planning.lay_out(own, {site: Sharing.INPUTS})
        # A last layer often starts small, and its actions far from their bounds.
        unit = np.array([max(self.targets.sizes[site].input / self.scales[site].value, 1)])
        return episodes.are_played(site, lambda r: self.dither.request(r * unit, plan), self.passes)

    def _run_group(self, vertex: int, group: Mask) -> Array:
        plan = restricted(self._plan, group)
        request = self.dither.request(self.radius * self.vertices[vertex], plan)
        return self.passes.run(request) - self.passes.centre

    def _request(self, vertex: Array) -> Request:
        direct, hidden = self.targets.direct, self.targets.hidden
        return self.dither.request(self.radius * vertex, self._plan, direct, hidden)

    def _go_round(self, keeps_results: bool) -> list[Response]:
        passes, plan = self.passes, self._plan
        silent = {site for site, size in self.targets.sizes.items() if not size.input}
        self.record = InputRecord(self.members, plan, silent, passes.batch.examples, self._draws)
        responses = []
        for number, vertex in enumerate(self.vertices, 1):
            request = self._request(vertex)._replace(
                readouts={}, keeps_results=keeps_results, is_whole=True
            )
            if number == len(self.vertices):
                request = self.dither.recording(request, plan, self.record)
            responses.append(passes.runner.run(request))
        self.losses = np.array([passes.batch.by_example(each.losses) for each in responses])
        is_lost = np.asarray(~np.isfinite(self.losses).all(0))
        if 2 * is_lost.sum() < len(is_lost):
            # Examples at the edge of the loss's domain must not stop the others.
            self.losses[:, is_lost] = passes.centre[is_lost]
        return responses

    def _agreed(self, readout: Readout | None) -> Readout | None:
        return (
            readout if len(set(self.passes.ranks.gather(readout and readout.width))) == 1 else None
        )

    def _find_readout(self, dithered: list, changes: Array) -> Readout | None:
        """The first one that all ranks find is checked, in one more pass."""
        passes, ranks = self.passes, self.passes.ranks
        readout = find_readout(passes.survey.readouts if self._plan else {}, dithered, passes.batch)
        if (readout := self._agreed(readout)) is None:
            return None
        sizes = np.linalg.norm(changes, axis=1)
        if self.state.readout_width is None and ranks.any(0 < sizes.max() < math.inf):
            request = self.dither.request(self.radius * self.vertices[sizes.argmax()], self._plan)
            remaining = passes.run(request._replace(readouts=readout.centre)) - passes.centre
            is_bypassed = ranks.any(readout.is_bypassed(remaining, changes[sizes.argmax()]))
            self.state = self.state._replace(readout_width=0 if is_bypassed else readout.width)
        return readout if readout.width == self.state.readout_width else None
