"""One step: measure around the present weights, integrate each example's equation, and move."""

import math
from dataclasses import replace

import numpy as np
from torch import Tensor

from torch_slba.arrays import Array
from torch_slba.dither.fourier import fourier_loop
from torch_slba.layerwise.dither import Dither
from torch_slba.layerwise.draws import Draws
from torch_slba.layerwise.feedback import Feedback
from torch_slba.layerwise.inputs import InputRecord
from torch_slba.layerwise.layers import Kind
from torch_slba.layerwise.moves.base import Factors, Pace
from torch_slba.layerwise.moves.choice import move_for
from torch_slba.layerwise.passes import Losses, Passes
from torch_slba.layerwise.progress import Progress
from torch_slba.layerwise.readout import Readout, find_readout
from torch_slba.layerwise.row_search import RowSearch
from torch_slba.layerwise.rows import Orders, Planner
from torch_slba.layerwise.sites import Member, Members, Site, bare_site
from torch_slba.layerwise.state import LayerwiseRun, Scale, SiteState
from torch_slba.layerwise.step_length import FAST_SHARE, SLOW_SHARE, example_weights, newest_share
from torch_slba.layerwise.survey import Sizes, Survey
from torch_slba.layerwise.tap import Tap
from torch_slba.layerwise.writing import Writer
from torch_slba.solvers.picard import integrate_loop

# Large enough to show in a stepped loss.
_RADIUS_FOR_HIDDEN_USES = 0.3


class Step:
    """Only ``move`` changes anything that lasts, and it calls no code of the user's."""

    def __init__(self, run: LayerwiseRun, members: Members, passes: Passes) -> None:
        self.run = run
        #: Whether it was just found that no layer's rows follow the examples' losses.
        self.is_unattributed = False
        self._members, self._passes, self._team = members, passes, passes.team
        self._draws = Draws(run.seed, run.steps, passes.team.rank)
        self._is_sampling = any(member.rule.kappa < math.inf for member in members)
        self._readout: Readout | None = None
        self._feedback: Feedback | None = None

    def measure(self, probes: int) -> Array:
        """The losses of this rank's examples at each vertex of the loop."""
        passes, survey = self._passes, self._passes.survey
        if passes.interception.saw_derivative:
            survey.treat_as_bare(self._members)
        self._held = passes.held_entries(self._members)
        bare = [*survey.bare.values(), *self._find_hidden()]
        self._bare = {bare_site(member) for member in bare}
        sizes = self._agree_on_scales(bare)
        scales = {site: scale.value for site, scale in self._scales.items()}
        examples = passes.batch.examples
        self._dither = Dither(self._members, scales, self._held, examples, self._draws)

        planner = Planner(survey, passes.batch, self._draws)
        plan = self._plan = planner.plan(self._find_orders(planner))
        silent = {site for site, size in sizes.items() if not size.input}
        self._record = InputRecord(self._members, plan, silent, examples, self._draws)
        self._loop = fourier_loop(probes - 1)
        losses, taps = [], [Tap() for _ in self._loop]
        for vertex, tap in zip(self._radius * self._loop, taps, strict=True):
            record = self._record if tap is taps[-1] else None
            losses.append(passes.dithered(self._dither, vertex, plan, bare, record, tap))
        # A mean Jacobian would change the law that is sampled.
        if not self._is_sampling and self.run.readout_width != 0:
            self._readout = self._find_readout(taps, np.array(losses) - passes.centre)
        return np.array(losses)

    def integrate(self, losses: Losses) -> None:
        """Run each example's equation once around the loop."""
        centre, probes = losses.centre, losses.probes
        slopes = self._loop.T @ (probes - centre) / (len(probes) * self._radius)
        self._slope_count = slopes.size
        landscape = self.run.landscape
        landscape = landscape.updated(centre, probes, slopes, self._radius, self._is_sampling)
        # A sampler's loss is meant to rise and fall.
        progress = (
            Progress() if self._is_sampling else self.run.progress.updated(float(centre.mean()))
        )
        self.run = replace(self.run, landscape=landscape, progress=progress)
        # A weight that depends on the slope would change the law that is sampled.
        weights = np.ones_like(centre) if self._is_sampling else example_weights(slopes)
        radii = np.full_like(centre, self._radius)
        ends = integrate_loop(self._loop, probes, radii, weights * landscape.time_step)[losses.own]
        # The last chain reads the whole batch's loss.
        self._displacements = np.vstack([ends, ends.sum(0)]) / len(centre)
        if self._readout is not None:
            self._feedback = self._learn_feedback(self._readout, self._displacements[:-1])
            self._displacements[:-1] = self._feedback.rest

    def _learn_feedback(self, readout: Readout, ends: Array) -> Feedback:
        slopes = np.einsum("km,kic->imc", self._loop, readout.changes)
        states = {site: self.run.sites.get(site) for site in self._scales if site.kind != Kind.BARE}
        known = {site: state and state.jacobian for site, state in states.items()}
        slopes /= len(self._loop) * self._radius
        return Feedback(known, slopes, ends, self._dither, self._team)

    def move(self) -> tuple[Tensor, ...]:
        """Write the new weights and the sites' state. Returns sums of the squared changes."""
        # Curved parameters come last, since their manifold may have a parameter of its own.
        sites = sorted(self._scales, key=lambda site: not self._members.leader(site).is_flat)
        counts = self._team.gather({site: self._row_counts(site) for site in sites})
        draws, writers = Draws(self.run.seed, self.run.steps, "move"), {}
        for site in sites:
            rows, sampled = map(list, zip(*(each[site] for each in counts), strict=True))
            if not any(rows):
                continue
            own = self._own_factors(site)
            own = own._replace(owners=own.owners + sum(rows[: self._team.rank]))
            factors = Factors(*map(self._team.concatenate, own, (rows, rows, sampled, sampled)))
            member = self._members.leader(site)
            kind = (member.parameter.device, member.dtype)
            if kind not in writers:
                writers[kind] = Writer(draws.generator(kind[0]), member.dtype)
            self._move_site(site, member, factors, writers[kind])
        return tuple(writer.sum_of_squares for writer in writers.values())

    def _move_site(self, site: Site, member: Member, factors: Factors, writer: Writer) -> None:
        landscape, old, scale = self.run.landscape, self.run.sites.get(site), self._scales[site]
        uses = 0 if old is None else old.uses
        move = move_for(site, self._members, factors, self._held.get(member.parameter))
        move.observe(() if old is None else old.statistics, self._share(site, SLOW_SHARE), uses)
        mean_share = 0.0 if self._is_sampling else landscape.mean_share
        effect = (move.prepare(mean_share) / (scale.value * landscape.length) ** 2).nan_to_num(
            0, 0, 0
        )
        if old is not None:
            effect = old.effect.to(effect).lerp(effect, self._share(site, FAST_SHARE))
        lr = member.rule.lr * self.run.progress.damping(member.rule.maximize)
        gain = lr * landscape.gain(effect, self._slope_count, move.turns, self._is_sampling)
        time_step = gain * (landscape.time_step * scale.value**2)
        move.apply(Pace(-gain if member.rule.maximize else gain, time_step), writer)
        jacobians = self._feedback.jacobians if self._feedback else {}
        jacobian = jacobians.get(site, old and old.jacobian)
        self.run.sites[site] = SiteState(uses + 1, scale, effect, move.statistics, jacobian)

    def _row_counts(self, site: Site) -> tuple[int, int]:
        return (1, 1) if site in self._bare else self._record.row_counts(site)

    def _own_factors(self, site: Site) -> Factors:
        displacements = self._dither.combine(site, self._displacements)
        if site.kind != Kind.BARE:
            if self._feedback is not None:
                displacements[:-1] += self._scales[site].value * self._feedback.displacements(site)
            return self._record.factors(site, displacements)
        displacements = displacements[: int(site in self._bare), None]
        return Factors(displacements, *3 * [displacements[..., :0]])

    def _find_orders(self, planner: Planner) -> Orders:
        passes, run = self._passes, self.run
        is_coupled = passes.interception.saw_batch_statistics
        search = RowSearch(passes.survey, passes.batch, run.orders, is_coupled, run.landscape)
        passes.search_rows(search, self._dither, planner, self._radius, [run.seed, run.steps])
        found = {k: v for each in self._team.gather(search.found) for k, v in each.items()}
        self.run = replace(run, orders=run.orders | found)
        self.is_unattributed = bool(search.found) and not any(search.orders.values())
        return search.orders

    def _find_readout(self, taps: list[Tap], changes: Array) -> Readout | None:
        """The first one that all ranks find is checked, in one more pass."""
        passes = self._passes
        readout = find_readout(passes.tap, taps, passes.batch) if self._plan else None
        if len(set(self._team.gather(readout and readout.width))) > 1 or readout is None:
            return None
        sizes = np.linalg.norm(changes, axis=1)
        if self.run.readout_width is None and self._team.any(0 < sizes.max() < math.inf):
            vertex = self._radius * self._loop[sizes.argmax()]

            def probe(tap: Tap) -> Array:
                losses = passes.dithered(self._dither, vertex, self._plan, [], tap=tap)
                return losses - passes.centre

            is_bypassed = self._team.any(readout.is_bypassed(probe, changes[sizes.argmax()]))
            self.run = replace(self.run, readout_width=0 if is_bypassed else readout.width)
        return readout if readout.width == self.run.readout_width else None

    def _find_hidden(self) -> list[Member]:
        """Parameters that no call was seen to use but that change the loss, as in TorchScript."""
        passes, seen = self._passes, self._passes.survey.trained_positions()
        seen |= {p for site in self.run.sites if site.kind != Kind.BARE for p in site[:2]}
        seen = set().union(*self._team.gather(seen))
        unseen = [member for member in self._members if member.position not in seen]
        if untried := [member for member in unseen if member.position not in self.run.hidden]:
            sizes = Survey().sizes(untried)
            scales = {site: Scale.starting_at(size).value for site, size in sizes.items()}
            dither = Dither(self._members, scales, self._held, 0, self._draws)
            losses = passes.dithered(dither, np.array([_RADIUS_FOR_HIDDEN_USES]), {}, untried)
            matters = self._team.any(not np.array_equal(losses, passes.centre))
            found = dict.fromkeys((member.position for member in untried), matters)
            self.run = replace(self.run, hidden=self.run.hidden | found)
        return [member for member in unseen if self.run.hidden[member.position]]

    def _agree_on_scales(self, bare: list[Member]) -> dict[Site, Sizes]:
        """Set the radius and the sites' scales, alike on all ranks. Returns this step's sizes."""
        survey = self._passes.survey
        gathered = self._team.gather((survey.sizes(bare), survey.rounding))
        self._radius = self.run.landscape.next_radius(max(rounding for _, rounding in gathered))
        sizes, self._scales = {}, {}
        for site in {site: None for each, _ in gathered for site in each}:
            seen = [each[site] for each, _ in gathered if site in each]
            size = sizes[site] = Sizes(*(sum(part) / len(seen) for part in zip(*seen, strict=True)))
            old = self.run.sites.get(site)
            scale = Scale.starting_at(size) if old is None else old.scale
            self._scales[site] = scale.blended(size, self._share(site, SLOW_SHARE))
        return sizes

    def _share(self, site: Site, least: float) -> float:
        old = self.run.sites.get(site)
        return newest_share(0 if old is None else old.uses, least, self._is_sampling)
