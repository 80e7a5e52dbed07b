"""The dithered passes around the loop: step 1 of "The equation" in docs/layerwise.md."""

import math
from collections.abc import Set

import numpy as np
import torch

from torch_slba.arrays import Array
from torch_slba.dither.fourier import fourier_loop
from torch_slba.evaluation.rounding import hidden_noise
from torch_slba.layerwise.contracts.parameters import TrainedParameters
from torch_slba.layerwise.contracts.runner import Request
from torch_slba.layerwise.contracts.sites import Kind, Site
from torch_slba.layerwise.estimators.dither.inputs import InputRecord
from torch_slba.layerwise.estimators.dither.planning import Planning
from torch_slba.layerwise.estimators.dither.readout import Readout, find_readout
from torch_slba.layerwise.estimators.dither.scales import Scale, boosts, is_balance_due
from torch_slba.layerwise.estimators.dither.shifts import Dither
from torch_slba.layerwise.estimators.dither.state import DitherState
from torch_slba.layerwise.estimators.dither.targets import Targets
from torch_slba.layerwise.layout.passes import Passes
from torch_slba.layerwise.layout.row_search import RowSearch
from torch_slba.layerwise.layout.rows import Planner
from torch_slba.layerwise.numerics.draws import Draws

# A rounding error is about a quarter of the spacing. No kernel is much coarser than bfloat16.
_SPACINGS_PER_NOISE = 4
_COARSEST_ROUNDING = 2.0**-6


class Loop:
    """One step's loop. Call `plan`, then `balance` if the steps are too short, and then `probe`.

    ``lengthening`` is the factor by which the steps are longer than the losses suggest.
    """

    def __init__(
        self,
        state: DitherState,
        members: TrainedParameters,
        passes: Passes,
        targets: Targets,
        draws: Draws,
        probes: int,
        lengthening: float,
    ) -> None:
        self.state, self.members, self.passes, self.targets = state, members, passes, targets
        self._draws, self._lengthening = draws, lengthening
        #: Shaped (probes, modes), for a radius of 1.
        self.vertices = fourier_loop(probes - 1)
        self.radius = self._next_radius()
        self.scales = {
            site: (state.scales.get(site) or Scale.starting_at(own)).blended(
                own, members.is_sampling
            )
            for site, own in targets.sizes.items()
        }
        values = {site: scale.value for site, scale in self.scales.items()}
        self.dither = Dither(members, values, targets.held, passes.batch.examples, draws)

    def plan(self, seed: list[int]) -> None:
        state, passes, calls = self.state, self.passes, self.targets.calls
        planner = Planner(passes.survey, passes.batch, self._draws)
        given = self.members, passes, self.targets, self.dither, planner, self.radius, self._draws
        self._planning = planning = Planning(*given)
        search = RowSearch(calls, passes, state.orders, state.statistics.may_respond_later)
        planning.search_rows(search, seed)
        found = {
            k: order for each in passes.ranks.gather(search.found) for k, order in each.items()
        }
        state = state._replace(orders={**state.orders, **found})
        self.state = planning.measure_sharings(state, search.orders, self.vertices.shape[1])
        sharings = {site: verdict.sharing for site, verdict in self.state.sharings.items()}
        self._plan = planning.lay_out(search.orders, sharings)
        #: Whether it was just found that no layer's rows follow the examples' losses.
        self.is_unattributed = bool(search.found) and not any(search.orders.values())
        own = {call.of for call, order in search.orders.items() if order is not None}
        #: The sites that read the examples' own losses. The others read only the mean.
        self.attributed: Set[Site] = set().union(*passes.ranks.gather(own))

    def balance(self) -> None:
        if not is_balance_due(len(self.scales), self.state.loops):
            return
        responses = {}
        for site, scale in sorted(self.scales.items()):
            plan = {call: rows for call, rows in self._plan.items() if call.of == site}
            changes = self._planning.respond(plan, [site.weight] * (site.kind == Kind.DIRECT))
            responses[site] = float(np.median(np.abs(np.nan_to_num(changes)))) / scale.boost
        factors = boosts(responses)
        self.scales = {site: s._replace(boost=factors[site]) for site, s in self.scales.items()}
        self.dither.scales = {site: scale.value for site, scale in self.scales.items()}

    def probe(self) -> None:
        """It sets this rank's ``losses`` at each vertex, the inputs' ``record`` and the readout."""
        readouts = self._go_round()
        if self.state.rounding is None and self.passes.ranks.any(bool(self._changes().any())):
            self.state = self.state._replace(rounding=self._hidden_rounding())
            if self._next_radius() > self.radius:
                self.radius = self._next_radius()
                readouts = self._go_round()
        # A mean Jacobian would change the law that is sampled.
        has_none = self.members.is_sampling or self.state.readout_width == 0
        self.readout = None if has_none else self._find_readout(readouts)
        self.state = self.state._replace(loops=self.state.loops + 1)

    def _next_radius(self) -> float:
        rounding = max(self.targets.rounding, self.state.rounding or 0)
        return self.state.statistics.next_radius(rounding, self._lengthening)

    def _request(self, vertex: Array) -> Request:
        direct, hidden = self.targets.direct, self.targets.hidden
        return self.dither.request(self.radius * vertex, self._plan, direct, hidden)

    def _changes(self) -> Array:
        return self.losses - self.passes.centre

    def _go_round(self) -> list:
        passes, plan = self.passes, self._plan
        silent = {site for site, size in self.targets.sizes.items() if not size.input}
        self.record = InputRecord(self.members, plan, silent, passes.batch.examples, self._draws)
        responses = []
        for number, vertex in enumerate(self.vertices, 1):
            request = self._request(vertex)._replace(readouts={}, is_whole=True)
            if number == len(self.vertices):
                request = self.dither.recording(request, plan, self.record)
            responses.append(passes.runner.run(request))
        self.losses = np.array([passes.batch.by_example(each.losses) for each in responses])
        return [each.readouts for each in responses]

    def _hidden_rounding(self) -> float:
        """The relative spacing of outputs that would give the losses the noise that they have."""
        passes, returned = self.passes, self.passes.survey.returned
        if self.targets.rounding >= torch.finfo(torch.float16).eps:
            return 0.0

        def towards_first(fraction: float) -> Array:
            return passes.gather([passes.run(self._request(fraction * self.vertices[0]))])[0][1]

        losses, _ = passes.gather(self.losses)
        eps = torch.finfo(returned.dtype if returned.is_floating_point() else torch.float64).eps
        noise = hidden_noise(losses[0], losses[1:], towards_first, eps)
        slope = float(np.median(losses[1:].std(0))) / self.radius
        return (
            min(_SPACINGS_PER_NOISE * noise / slope, _COARSEST_ROUNDING) if noise and slope else 0.0
        )

    def _find_readout(self, dithered: list) -> Readout | None:
        """The first one that all ranks find is checked, in one more pass."""
        passes, ranks, changes = self.passes, self.passes.ranks, self._changes()
        readout = find_readout(passes.survey.readouts if self._plan else {}, dithered, passes.batch)
        if len(set(ranks.gather(readout and readout.width))) > 1 or readout is None:
            return None
        sizes = np.linalg.norm(changes, axis=1)
        if self.state.readout_width is None and ranks.any(0 < sizes.max() < math.inf):
            request = self.dither.request(self.radius * self.vertices[sizes.argmax()], self._plan)
            remaining = passes.run(request._replace(readouts=readout.centre)) - passes.centre
            is_bypassed = ranks.any(readout.is_bypassed(remaining, changes[sizes.argmax()]))
            self.state = self.state._replace(readout_width=0 if is_bypassed else readout.width)
        return readout if readout.width == self.state.readout_width else None
