"""From the loop's losses to each site's factors: step 2 of "The equation" in docs/layerwise.md."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from torch_slba.arrays import Array
from torch_slba.layerwise.contracts.factors import Factors, Sample
from torch_slba.layerwise.contracts.sites import Kind, Site
from torch_slba.layerwise.estimators.dither import statistics
from torch_slba.layerwise.estimators.dither.feedback import Feedback
from torch_slba.layerwise.estimators.dither.loop import Loop
from torch_slba.layerwise.estimators.dither.penalty import Penalty
from torch_slba.layerwise.estimators.dither.readout import Readout
from torch_slba.layerwise.estimators.dither.state import DitherState
from torch_slba.layerwise.numerics.outliers import bounded_losses, bounding_factors
from torch_slba.solvers.picard import integrate_loop


class DitherEstimate(NamedTuple):
    state: DitherState
    #: The mean of the losses within their bounds, or None if one was not finite.
    loss: float | None = None
    #: Of all ranks, made one site at a time. The errors are the displacements −dᵢ over the number
    #: of examples, so their mean is the time step × the scale² × the mean loss's gradient.
    factors: Iterator[tuple[Site, Factors, Sample]] = iter(())
    #: How many slopes all ranks measured.
    slopes: int = 0
    has_feedback: bool = False


def estimate(loop: Loop, penalty: Penalty | None = None) -> DitherEstimate:
    """Run each example's equation once around the loop. It has no factors if no loss responds."""
    state, radius, is_sampling = loop.state, loop.radius, loop.members.is_sampling
    (losses, own), old = loop.passes.gather(loop.losses), state.of_loop(loop.is_wide)
    if not np.isfinite(losses).all():
        return DitherEstimate(loop.narrowed())
    centre, probes = bounded_losses(
        losses[0], losses[1:], radius * old.slope, math.sqrt(old.variance)
    )
    slopes = loop.vertices.T @ (probes - centre) / (len(probes) * radius)
    state = loop.learnt(old.updated(centre, probes, slopes, radius, is_sampling))
    if not (time_step := state.of_loop(loop.is_wide).time_step):
        return DitherEstimate(state, float(centre.mean()))

    # A weight that depends on the slope would change the law that is sampled.
    weights = np.ones_like(centre) if is_sampling else statistics.example_weights(slopes)
    radii = np.full_like(centre, radius)
    # Equation (1). The last chain reads the whole batch's loss.
    ends = -integrate_loop(loop.vertices, probes, radii, weights * time_step)[own]
    ends, feedback = np.vstack([ends, ends.sum(0)]) / len(centre), None
    if loop.readout:
        feedback = _learn_feedback(loop, loop.readout, ends[:-1], weights[own])
        ends[:-1] = feedback.rest
        state = state._replace(jacobians={**state.jacobians, **feedback.jacobians})

    own_counts = {site: _row_count(site, loop) for site in loop.scales}
    counts = loop.passes.ranks.gather(own_counts)
    moved = {site: scale for site, scale in loop.scales.items() if any(c[site] for c in counts)}
    # Curved parameters come last, since their manifold may have a parameter of its own.
    sites = sorted(moved, key=lambda site: not loop.members.leader(site).is_flat)

    def parts(site: Site) -> tuple:
        factors, sample = _own_factors(site, loop, ends, feedback)
        earlier = sum(each[site] for each in counts[: loop.passes.ranks.rank])
        if penalty is not None:
            own = len(factors.errors)
            factors = penalty.joined(site, factors, time_step * loop.scales[site].value ** 2)
            # Each rank adds as many rows.
            earlier += loop.passes.ranks.rank * (len(factors.errors) - own)
        return *factors, sample.inputs, sample.owners + earlier

    joined = zip(sites, loop.passes.ranks.concatenate_each(map(parts, sites)), strict=True)
    return DitherEstimate(
        state._replace(scales={**state.scales, **moved}),
        float(centre.mean()),
        ((site, Factors(*each[:2]), Sample(*each[2:])) for site, each in joined),
        slopes.size,
        feedback is not None,
    )


def _learn_feedback(loop: Loop, readout: Readout, ends: Array, weights: Array) -> Feedback:
    # Those of another readout are of no use.
    old = {s: each for s, each in loop.state.jacobians.items() if len(each.mean) == readout.width}
    known = {site: old.get(site) for site in loop.scales if site.kind != Kind.DIRECT}
    slopes = np.einsum("km,kic->imc", loop.vertices, readout.changes)
    slopes /= len(loop.vertices) * loop.radius
    slopes *= bounding_factors(np.linalg.norm(slopes, axis=(1, 2)))[:, None, None]
    return Feedback(known, slopes, ends, weights, loop.dither.blocks, loop.passes.ranks)


def _row_count(site: Site, loop: Loop) -> int:
    if site.kind == Kind.DIRECT:
        return int(site.weight in loop.targets.direct or site.weight in loop.targets.hidden)
    return loop.record.row_count(site)


def _own_factors(
    site: Site, loop: Loop, ends: Array, feedback: Feedback | None
) -> tuple[Factors, Sample]:
    errors = loop.dither.combine(site, ends)
    if site.kind == Kind.DIRECT:
        errors = errors[: _row_count(site, loop), None]
        return Factors(errors, errors[..., :0]), Sample(*2 * [errors[..., :0]])
    if feedback:
        errors[:-1] += loop.scales[site].value * feedback.errors(site)
    (factors, sample), gates = loop.record.factors(site, errors), loop.dither.gates.get(site)
    return factors if gates is None else gates.paired(factors), sample
