"""The dithered passes of one step. They change nothing that lasts."""

import math
from dataclasses import replace

import numpy as np

from torch_slba.arrays import Array
from torch_slba.dither.fourier import fourier_loop
from torch_slba.layerwise.dither import Dither
from torch_slba.layerwise.draws import Draws
from torch_slba.layerwise.inputs import InputRecord
from torch_slba.layerwise.layers import Kind
from torch_slba.layerwise.passes import Passes
from torch_slba.layerwise.readout import Readout, find_readout
from torch_slba.layerwise.row_search import RowSearch
from torch_slba.layerwise.rows import Orders, Planner
from torch_slba.layerwise.sites import Member, Members, Site, bare_site
from torch_slba.layerwise.state import LayerwiseRun, Scale
from torch_slba.layerwise.step_length import SLOW_SHARE, newest_share
from torch_slba.layerwise.survey import Sizes, Survey
from torch_slba.layerwise.tap import Tap

# Large enough to show in a stepped loss.
_RADIUS_FOR_HIDDEN_USES = 0.3


class Measurement:
    """Making it runs the passes. Its ``run`` has what they showed of the model's layout."""

    def __init__(self, run: LayerwiseRun, members: Members, passes: Passes, probes: int) -> None:
        self.run, self.members, self.team, self._passes = run, members, passes.team, passes
        self.is_sampling = any(member.rule.kappa < math.inf for member in members)
        #: Whether it was just found that no layer's rows follow the examples' losses.
        self.is_unattributed = False
        self._draws = Draws(run.seed, run.steps, self.team.rank)
        survey, examples = passes.survey, passes.batch.examples
        if passes.interception.saw_derivative:
            survey.treat_as_bare(members)
        self.held = passes.held_entries(members)
        bare = [*survey.bare.values(), *self._find_hidden()]
        self.bare_sites = {bare_site(member) for member in bare}

        sizes, rounding = self._agree_on_sizes(bare)
        self.radius = run.landscape.next_radius(rounding)
        self.scales = {site: self._scale(site, size) for site, size in sizes.items()}
        scales = {site: scale.value for site, scale in self.scales.items()}
        self.dither = Dither(members, scales, self.held, examples, self._draws)
        planner = Planner(survey, passes.batch, self._draws)
        self._plan = planner.plan(self._find_orders(planner))
        silent = {site for site, size in sizes.items() if not size.input}
        self.record = InputRecord(members, self._plan, silent, examples, self._draws)

        self.loop = fourier_loop(probes - 1)
        losses, taps = [], [Tap() for _ in self.loop]
        for vertex, tap in zip(self.radius * self.loop, taps, strict=True):
            record = self.record if tap is taps[-1] else None
            losses.append(passes.dithered(self.dither, vertex, self._plan, bare, record, tap))
        #: Of this rank's examples, at each vertex of the loop.
        self.losses = np.array(losses)
        self.readout: Readout | None = None
        # A mean Jacobian would change the law that is sampled.
        if not self.is_sampling and run.readout_width != 0:
            self.readout = self._find_readout(taps, self.losses - passes.centre)

    def share(self, site: Site, least: float) -> float:
        """Of this step, in one of the site's running means."""
        old = self.run.sites.get(site)
        return newest_share(0 if old is None else old.uses, least, self.is_sampling)

    def _find_orders(self, planner: Planner) -> Orders:
        passes, run = self._passes, self.run
        is_coupled = passes.interception.saw_batch_statistics
        search = RowSearch(passes.survey, passes.batch, run.orders, is_coupled, run.landscape)
        passes.search_rows(search, self.dither, planner, self.radius, [run.seed, run.steps])
        found = {k: v for each in self.team.gather(search.found) for k, v in each.items()}
        self.run = replace(run, orders=run.orders | found)
        self.is_unattributed = bool(search.found) and not any(search.orders.values())
        return search.orders

    def _find_readout(self, taps: list[Tap], changes: Array) -> Readout | None:
        """The first one that all ranks find is checked, in one more pass."""
        passes = self._passes
        readout = find_readout(passes.tap, taps, passes.batch) if self._plan else None
        if len(set(self.team.gather(readout and readout.width))) > 1 or readout is None:
            return None
        sizes = np.linalg.norm(changes, axis=1)
        if self.run.readout_width is None and self.team.any(0 < sizes.max() < math.inf):
            vertex = self.radius * self.loop[sizes.argmax()]

            def probe(tap: Tap) -> Array:
                losses = passes.dithered(self.dither, vertex, self._plan, [], tap=tap)
                return losses - passes.centre

            is_bypassed = self.team.any(readout.is_bypassed(probe, changes[sizes.argmax()]))
            self.run = replace(self.run, readout_width=0 if is_bypassed else readout.width)
        return readout if readout.width == self.run.readout_width else None

    def _find_hidden(self) -> list[Member]:
        """Parameters that no call was seen to use but that change the loss, as in TorchScript."""
        passes, seen = self._passes, self._passes.survey.trained_positions()
        seen |= {p for site in self.run.sites if site.kind != Kind.BARE for p in site[:2]}
        seen = set().union(*self.team.gather(seen))
        unseen = [member for member in self.members if member.position not in seen]
        if untried := [member for member in unseen if member.position not in self.run.hidden]:
            sizes = Survey().sizes(untried)
            scales = {site: Scale.starting_at(size).value for site, size in sizes.items()}
            dither = Dither(self.members, scales, self.held, 0, self._draws)
            losses = passes.dithered(dither, np.array([_RADIUS_FOR_HIDDEN_USES]), {}, untried)
            matters = self.team.any(not np.array_equal(losses, passes.centre))
            found = dict.fromkeys((member.position for member in untried), matters)
            self.run = replace(self.run, hidden=self.run.hidden | found)
        return [member for member in unseen if self.run.hidden[member.position]]

    def _agree_on_sizes(self, bare: list[Member]) -> tuple[dict[Site, Sizes], float]:
        """The sites' sizes and the outputs' rounding, alike on all ranks."""
        survey, sizes = self._passes.survey, {}
        gathered = self.team.gather((survey.sizes(bare), survey.rounding))
        for site in {site: None for each, _ in gathered for site in each}:
            seen = [each[site] for each, _ in gathered if site in each]
            sizes[site] = Sizes(*(sum(part) / len(seen) for part in zip(*seen, strict=True)))
        return sizes, max(rounding for _, rounding in gathered)

    def _scale(self, site: Site, size: Sizes) -> Scale:
        old = self.run.sites.get(site)
        scale = Scale.starting_at(size) if old is None else old.scale
        return scale.blended(size, self.share(site, SLOW_SHARE))
