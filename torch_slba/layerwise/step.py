"""From a measurement to a move: integrate each example's equation, and write the weights."""

from dataclasses import replace

import numpy as np
from torch import Tensor

from torch_slba.arrays import Array
from torch_slba.layerwise.draws import Draws
from torch_slba.layerwise.feedback import Feedback
from torch_slba.layerwise.layers import Kind
from torch_slba.layerwise.measurement import Measurement
from torch_slba.layerwise.moves.base import Factors, Pace
from torch_slba.layerwise.moves.choice import move_for
from torch_slba.layerwise.passes import Losses
from torch_slba.layerwise.progress import Progress
from torch_slba.layerwise.readout import Readout
from torch_slba.layerwise.sites import Member, Site
from torch_slba.layerwise.state import SiteState
from torch_slba.layerwise.step_length import FAST_SHARE, SLOW_SHARE, example_weights
from torch_slba.layerwise.writing import Writer
from torch_slba.solvers.picard import integrate_loop


class Step:
    """Making it runs each example's equation once around the loop.

    Only ``move`` changes anything that lasts, and it calls no code of the user's.
    """

    def __init__(self, measured: Measurement, losses: Losses) -> None:
        self._measured, self._members, self._team = measured, measured.members, measured.team
        run, radius, is_sampling = measured.run, measured.radius, measured.is_sampling
        centre, probes = losses.centre, losses.probes
        slopes = measured.loop.T @ (probes - centre) / (len(probes) * radius)
        self._slope_count = slopes.size
        landscape = run.landscape.updated(centre, probes, slopes, radius, is_sampling)
        # A sampler's loss is meant to rise and fall.
        progress = Progress() if is_sampling else run.progress.updated(float(centre.mean()))
        self.run = replace(run, landscape=landscape, progress=progress)

        # A weight that depends on the slope would change the law that is sampled.
        weights = np.ones_like(centre) if is_sampling else example_weights(slopes)
        radii, time_steps = np.full_like(centre, radius), weights * landscape.time_step
        ends = integrate_loop(measured.loop, probes, radii, time_steps)[losses.own]
        # The last chain reads the whole batch's loss.
        self._ends = np.vstack([ends, ends.sum(0)]) / len(centre)
        self._feedback = None
        if measured.readout:
            self._feedback = self._learn_feedback(measured.readout, weights[losses.own])
            self._ends[:-1] = self._feedback.rest

    def move(self) -> tuple[Tensor, ...]:
        """Write the new weights and the sites' state. Returns sums of the squared changes."""
        # Curved parameters come last, since their manifold may have a parameter of its own.
        sites = sorted(self._measured.scales, key=lambda s: not self._members.leader(s).is_flat)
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

    def _learn_feedback(self, readout: Readout, weights: Array) -> Feedback:
        measured = self._measured
        states = {s: self.run.sites.get(s) for s in measured.scales if s.kind != Kind.BARE}
        known = {site: state and state.jacobian for site, state in states.items()}
        slopes = np.einsum("km,kic->imc", measured.loop, readout.changes)
        slopes /= len(measured.loop) * measured.radius
        blocks = measured.dither.blocks
        return Feedback(known, slopes, self._ends[:-1], weights, blocks, self._team)

    def _move_site(self, site: Site, member: Member, factors: Factors, writer: Writer) -> None:
        measured, landscape, old = self._measured, self.run.landscape, self.run.sites.get(site)
        scale, uses = measured.scales[site], 0 if old is None else old.uses
        move = move_for(site, self._members, factors, measured.held.get(member.parameter))
        move.observe(() if old is None else old.statistics, measured.share(site, SLOW_SHARE), uses)
        mean_square = move.prepare(0.0 if measured.is_sampling else landscape.mean_share)
        effect = (mean_square / (scale.value * landscape.length) ** 2).nan_to_num(0, 0, 0)
        if old is not None:
            effect = old.effect.to(effect).lerp(effect, measured.share(site, FAST_SHARE))
        lr = member.rule.lr * self.run.progress.damping(member.rule.maximize)
        gain = lr * landscape.gain(effect, self._slope_count, move.turns, measured.is_sampling)
        time_step = gain * (landscape.time_step * scale.value**2)
        move.apply(Pace(-gain if member.rule.maximize else gain, time_step), writer)
        jacobians = self._feedback.jacobians if self._feedback else {}
        jacobian = jacobians.get(site, old and old.jacobian)
        self.run.sites[site] = SiteState(uses + 1, scale, effect, move.statistics, jacobian)

    def _row_counts(self, site: Site) -> tuple[int, int]:
        measured = self._measured
        return (1, 1) if site in measured.bare_sites else measured.record.row_counts(site)

    def _own_factors(self, site: Site) -> Factors:
        measured = self._measured
        displacements = measured.dither.combine(site, self._ends)
        if site.kind == Kind.BARE:
            displacements = displacements[: int(site in measured.bare_sites), None]
            return Factors(displacements, *3 * [displacements[..., :0]])
        if self._feedback:
            displacements[:-1] += measured.scales[site].value * self._feedback.displacements(site)
        return measured.record.factors(site, displacements)
