"""Which move serves which site, and which running statistics of its inputs that move needs."""

from torch import Tensor

from torch_slba.geometry.stiefel import GrassmannGeometry, StiefelGeometry
from torch_slba.layerwise.contracts.factors import Factors
from torch_slba.layerwise.contracts.parameters import TrainedParameter, TrainedParameters
from torch_slba.layerwise.contracts.sites import Kind, Site
from torch_slba.layerwise.moves.base import Move
from torch_slba.layerwise.moves.curved import CurvedMove, OrthogonalMove, RotationMove
from torch_slba.layerwise.moves.direct import DirectMove
from torch_slba.layerwise.moves.flat import FlatMove
from torch_slba.layerwise.moves.metric import MetricRule, Moments, Statistics
from torch_slba.layerwise.moves.table import TableMove, frequencies
from torch_slba.layerwise.numerics.running import newest_weight

# Updating the moments is costly, so a large sample stands in for those of a few steps.
_ENTRIES_PER_STEP = 16_000
_LONGEST_PERIOD = 4

_BY_KIND: dict[Kind, type[Move]] = {
    Kind.DIRECT: DirectMove,
    Kind.TABLE: TableMove,
    Kind.ROTATION: RotationMove,
}


def move_for(
    site: Site, members: TrainedParameters, factors: Factors, known: Statistics, rule: MetricRule
) -> Move:
    member = members.leader(site)
    kind = FlatMove if member.is_flat else OrthogonalMove if _turns(site, member) else CurvedMove
    return _BY_KIND.get(site.kind, kind)(site, members, factors, known, rule)


def observe(
    site: Site,
    members: TrainedParameters,
    sample: Tensor,
    old: Statistics,
    uses: int,
    rule: MetricRule,
) -> tuple[Statistics, Statistics]:
    """The statistics for this step's move, and those to keep. ``uses`` counts the earlier steps.

    Directions that were fitted to this sample would hide the move's effect on any other.
    """
    member, weight = members.leader(site), newest_weight(uses, rule.newest, members.is_sampling)
    if site.kind == Kind.DIRECT:
        return (), ()
    if site.kind == Kind.TABLE:
        new = frequencies(sample, site, member.dtype)
        new = old[0].to(new).lerp(new, weight) if old else new
        return (new,), (new,)
    # A bias alone sees an input of zero.
    sample = sample.transpose(0, 1) if site.inputs else sample.new_zeros(1, 1, 1)
    if not old:
        outputs = site.outputs * member.parameter.element_size() / sample.element_size()
        first = Moments.first(sample, outputs, rule.rank)
        return tuple(first._replace(sketch=first.sketch[:, :0])), tuple(first)
    period = min(max(sample.numel() // _ENTRIES_PER_STEP, 1), _LONGEST_PERIOD)
    period = period if uses >= 2 * period else 1
    moments = Moments(*(each.to(sample) for each in old))
    return old, tuple(moments if uses % period else moments.blended(sample, period * weight))


def _turns(site: Site, member: TrainedParameter) -> bool:
    """Whether the weight maps its inputs by a matrix with orthonormal columns."""
    geometry = member.geometry
    is_stiefel = isinstance(geometry, StiefelGeometry) and not isinstance(
        geometry, GrassmannGeometry
    )
    return is_stiefel and member.parameter.ndim == 2 and site.outputs >= site.inputs
