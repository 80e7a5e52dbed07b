"""One step: measure around the present weights, integrate each example's equation, and move."""

import math
from dataclasses import replace

import numpy as np
from torch import Tensor

from torch_slba.arrays import Array
from torch_slba.dither.fourier import fourier_loop
from torch_slba.layerwise.dither import Dither
from torch_slba.layerwise.draws import Draws
from torch_slba.layerwise.inputs import InputRecord
from torch_slba.layerwise.interception import Interception
from torch_slba.layerwise.layers import Kind
from torch_slba.layerwise.moves import BareMove, Factors, Pace, move_for
from torch_slba.layerwise.passes import Passes
from torch_slba.layerwise.row_search import RowSearch
from torch_slba.layerwise.rows import Planner
from torch_slba.layerwise.sites import Member, Members, Site, bare_site
from torch_slba.layerwise.state import LayerwiseRun, SiteState
from torch_slba.layerwise.step_length import FAST_SHARE, SLOW_SHARE, example_weights
from torch_slba.layerwise.survey import Sizes, Survey
from torch_slba.layerwise.team import Team
from torch_slba.layerwise.writing import Writer
from torch_slba.solvers.picard import integrate_loop

# A move is divided by its effect on the outputs, but not by less than this. At the default lr that
# keeps the time step below twice the inverse curvature, beyond which descent is unstable.
LEAST_EFFECT = 0.15
# Large enough to show in a stepped loss.
_RADIUS_FOR_HIDDEN_USES = 0.3


class Step:
    """``measure`` changes nothing that lasts, and ``move`` calls no code of the user's."""

    def __init__(
        self,
        run: LayerwiseRun,
        members: Members,
        passes: Passes,
        team: Team,
        held: dict[Tensor, Tensor],
    ) -> None:
        self.run = run
        self._members, self._passes, self._team, self._held = members, passes, team, held
        self._draws = Draws(run.seed, run.steps, team.rank)
        # While it samples, its means take in the whole run, so that the metric settles.
        self._is_sampling = any(member.rule.kappa < math.inf for member in members)

    def measure(self, probes: int, interception: Interception) -> Array:
        """The losses of this rank's examples at each vertex of the loop."""
        passes, survey, run = self._passes, self._passes.survey, self.run
        if interception.saw_derivative:
            survey.treat_as_bare(self._members)
        bare = [*survey.bare.values(), *self._find_hidden()]
        sizes = self._agree_on_sizes(bare)
        examples = passes.batch.examples
        scales = {site: self._scale(site) for site in sizes}
        self._dither = Dither(self._members, scales, self._held, examples, self._draws)

        planner = Planner(survey, passes.batch, self._draws)
        search = RowSearch(survey, passes.batch, run.orders, interception.saw_batch_statistics)
        passes.search_rows(search, self._dither, planner, self._radius, [run.seed, run.steps])
        found = {k: v for each in self._team.gather(search.found) for k, v in each.items()}
        self.run = replace(self.run, orders=run.orders | found)
        #: Whether the examples' own losses could be used at no layer.
        self.is_unattributed = bool(search.found) and not any(search.orders.values())

        plan = planner.plan(search.orders)
        silent = {site for site, size in sizes.items() if not size.input}
        self._record = InputRecord(self._members, plan, silent, examples, self._draws)
        self._bare = {bare_site(member) for member in bare}
        self._loop = fourier_loop(probes - 1)
        records = [*[None] * (probes - 1), self._record]
        return np.array([
            passes.dithered(self._dither, self._radius * vertex, plan, bare, record)
            for vertex, record in zip(self._loop, records, strict=True)
        ])  # fmt: skip

    def integrate(self, centre: Array, probes: Array, own: slice) -> None:
        """Run each example's equation. The losses are those of all ranks, with ours at ``own``."""
        slopes = np.square(self._loop.T @ (probes - centre) / (len(probes) * self._radius)).sum(0)
        landscape = self.run.landscape.updated(
            centre, probes, slopes, self._radius, 0 if self._is_sampling else FAST_SHARE
        )
        self.run = replace(self.run, landscape=landscape)
        # A weight that depends on the slope would change the law that is sampled.
        weights = np.ones_like(slopes) if self._is_sampling else example_weights(slopes)
        radii = np.full_like(slopes, self._radius)
        ends = integrate_loop(self._loop, probes, radii, weights * landscape.time_step)[own]
        self._displacements = np.vstack([ends, ends.sum(0)]) / len(centre)

    def move(self) -> list[Tensor]:
        """Write the new weights and the sites' state. Returns sums of the squared changes."""
        # Curved parameters come last, since their manifold may have a parameter of its own.
        order = sorted(self._sizes, key=lambda site: not self._members.leader(site).is_flat)
        counts = self._team.gather({site: self._row_counts(site) for site in order})
        draws, writers = Draws(self.run.seed, self.run.steps, "move"), {}
        for site in order:
            rows = [[each[site][part] for each in counts] for part in (0, 0, 1)]
            if not any(rows[0]):
                continue
            factors = Factors(*map(self._team.concatenate, self._own_factors(site), rows))
            member = self._members.leader(site)
            kind = (member.parameter.device, member.dtype)
            if kind not in writers:
                writers[kind] = Writer(draws.generator(kind[0]), member.dtype)
            self._move_site(site, member, factors, writers[kind])
        return [writer.sum_of_squares for writer in writers.values()]

    def _move_site(self, site: Site, member: Member, factors: Factors, writer: Writer) -> None:
        landscape, old, scale = self.run.landscape, self.run.sites.get(site), self._scale(site)
        move = move_for(site, self._members, factors)
        if isinstance(move, BareMove):
            move.held = self._held.get(member.parameter)
        move.observe(() if old is None else old.statistics, self._share(old, SLOW_SHARE))
        effect = (move.prepare() / (scale * landscape.length) ** 2).nan_to_num(0, 0, 0)
        if old is not None:
            effect = old.effect.to(effect).lerp(effect, self._share(old, FAST_SHARE))
        gain = member.rule.lr * (effect + LEAST_EFFECT**2).rsqrt()
        pace = Pace(
            -gain if member.rule.maximize else gain, gain * (landscape.time_step * scale**2)
        )
        move.apply(pace, writer)
        uses = 1 if old is None else old.uses + 1
        self.run.sites[site] = SiteState(uses, *self._sizes[site], effect, move.statistics)

    def _row_counts(self, site: Site) -> tuple[int, int]:
        return (1, 1) if site in self._bare else self._record.row_counts(site)

    def _own_factors(self, site: Site) -> Factors:
        displacements = self._dither.combine(site, self._displacements)
        if site.kind != Kind.BARE:
            return self._record.factors(site, displacements)
        displacements = displacements[: int(site in self._bare), None]
        return Factors(displacements, displacements[..., :0], displacements[..., :0])

    def _find_hidden(self) -> list[Member]:
        """Parameters that no call was seen to use but that change the loss, as in TorchScript."""
        passes, seen = self._passes, self._passes.survey.trained_positions()
        seen |= {p for site in self.run.sites if site.kind != Kind.BARE for p in site[:2]}
        seen = set().union(*self._team.gather(seen))
        unseen = [member for member in self._members if member.position not in seen]
        if untried := [member for member in unseen if member.position not in self.run.hidden]:
            sizes = Survey().sizes(untried)
            scales = {site: size.output or size.input for site, size in sizes.items()}
            dither = Dither(self._members, scales, self._held, 0, self._draws)
            losses = passes.dithered(dither, np.array([_RADIUS_FOR_HIDDEN_USES]), {}, untried)
            matters = self._team.any(not np.array_equal(losses, passes.centre))
            found = dict.fromkeys((member.position for member in untried), matters)
            self.run = replace(self.run, hidden=self.run.hidden | found)
        return [member for member in unseen if self.run.hidden[member.position]]

    def _agree_on_sizes(self, bare: list[Member]) -> dict[Site, Sizes]:
        """Set the radius and the running sizes, alike on all ranks. Returns this step's sizes."""
        survey = self._passes.survey
        gathered = self._team.gather((survey.sizes(bare), survey.rounding))
        self._radius = self.run.landscape.next_radius(max(rounding for _, rounding in gathered))
        sizes, self._sizes = {}, {}
        for site in {site: None for each, _ in gathered for site in each}:
            seen = [each[site] for each, _ in gathered if site in each]
            size = sizes[site] = Sizes(*(sum(part) / len(seen) for part in zip(*seen, strict=True)))
            old = self.run.sites.get(site)
            if old is None:
                # An output that starts at zero, as LoRA's does, takes the size of its input.
                self._sizes[site] = (size.output or size.input or 1.0, size.output)
            else:
                running = old.size + self._share(old, SLOW_SHARE) * (size.output - old.size)
                self._sizes[site] = (old.first_size, running)
        return sizes

    def _scale(self, site: Site) -> float:
        return max(self._sizes[site])

    def _share(self, old: SiteState | None, least: float) -> float:
        """The weight of this step in a running mean of a site."""
        return 1.0 if old is None else max(1 / (old.uses + 1), 0 if self._is_sampling else least)
