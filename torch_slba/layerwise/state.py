"""What LayerwiseSLBA remembers between steps, and its saved form."""

from copy import deepcopy
from dataclasses import asdict, dataclass, field, fields
from typing import Any, NamedTuple

from torch import Tensor

from torch_slba.layerwise.capture.layers import Kind
from torch_slba.layerwise.capture.sites import Site
from torch_slba.layerwise.capture.survey import Sizes
from torch_slba.layerwise.estimators.feedback import Jacobian
from torch_slba.layerwise.guided.state import Guide, load_guide, save_guide
from torch_slba.layerwise.layout.row_search import CallKind
from torch_slba.layerwise.layout.rows import Order, Sharing
from torch_slba.layerwise.layout.sharing import Verdict
from torch_slba.layerwise.monitoring.history import History
from torch_slba.layerwise.pacing.check import LengthCheck, load_check, save_check
from torch_slba.layerwise.pacing.outliers import LARGEST_RATIO
from torch_slba.layerwise.pacing.progress import Progress
from torch_slba.layerwise.pacing.step_length import LossStatistics
from torch_slba.optimizers.checkpoint import pack_growing, unpack_growing
from torch_slba.optimizers.run import Counters


class Scale(NamedTuple):
    """The size of a site's outputs, which its dither and its moves are relative to."""

    first: float
    running: float
    #: Raises it where the loss responds far less than at another site.
    boost: float = 1.0

    @classmethod
    def starting_at(cls, sizes: Sizes) -> "Scale":
        # An output that starts at zero, as LoRA's does, takes the size of its input.
        return cls(sizes.output or sizes.input or 1.0, sizes.output)

    @property
    def value(self) -> float:
        return self.boost * max(self.first, self.running)

    def blended(self, sizes: Sizes, share: float) -> "Scale":
        size = min(sizes.output, LARGEST_RATIO * max(self.first, self.running))
        return self._replace(running=self.running + share * (size - self.running))


class SiteState(NamedTuple):
    #: Steps in which the site was used.
    uses: int
    scale: Scale
    #: The running mean square of the change that its raw move makes to its outputs.
    effect: Tensor
    #: Running moments of its inputs.
    statistics: tuple[Tensor, ...]
    #: Of the readout, in its outputs.
    jacobian: Jacobian | None = None


@dataclass(frozen=True)
class LayerwiseRun(Counters):
    """All that the next step depends on, apart from the parameters and their groups."""

    loss_statistics: LossStatistics = field(default_factory=LossStatistics)
    #: Updated in place, one site at a time, so that the moments are never held twice.
    sites: dict[Site, SiteState] = field(default_factory=dict)
    orders: dict[CallKind, Order | None] = field(default_factory=dict)
    #: For parameters that no pass was seen to use: whether the loss depends on them all the same.
    hidden: dict[int, bool] = field(default_factory=dict)
    #: 0 if the loss has no readout, and None until that is known.
    readout_width: int | None = None
    progress: Progress = Progress()  # noqa: RUF009 (immutable, and an older pickle lacks it)
    #: The relative rounding of the outputs that no dtype shows. None until it has been measured.
    rounding: float | None = None
    #: Calls of the closure in which most of the model was served from a cache.
    replays: int = 0
    guide: Guide = Guide()  # noqa: RUF009
    #: Steps in which the plain dither ran.
    loops: int = 0
    #: For the sites at which an example has several rows, once that has been measured.
    sharings: tuple[Verdict, ...] = ()
    check: LengthCheck = LengthCheck()  # noqa: RUF009
    history: History = History()  # noqa: RUF009


def to_record(run: LayerwiseRun) -> dict[str, Any]:
    """Plain values and copies of the tensors."""
    sites = (
        {
            "site": _plain_site(site),
            "uses": state.uses,
            "scale": tuple(state.scale),
            "effect": state.effect.clone(),
            "statistics": tuple(tensor.clone() for tensor in state.statistics),
            "jacobian": deepcopy(state.jacobian),
        }
        for site, state in run.sites.items()
    )
    orders = (
        (_plain_site(kind.site), *kind[1:], order and tuple(order))
        for kind, order in run.orders.items()
    )
    # `torch.distributed.checkpoint` could not load format 1 if the record had a further key.
    learnt = {
        "states": tuple(sites),
        "readout_width": run.readout_width,
        "progress": run.progress,
        "rounding": run.rounding,
        "replays": run.replays,
        "guide": save_guide(run.guide),
        "loops": run.loops,
        "sharings": tuple((_plain_site(site), how.value, loop) for site, how, loop in run.sharings),
        "check": save_check(run.check),
        "history": run.history,
    }
    return {each.name: getattr(run, each.name) for each in fields(Counters)} | {
        "landscape": asdict(run.loss_statistics),
        "sites": pack_growing(learnt),
        "orders": pack_growing(tuple(orders)),
        "hidden": pack_growing(tuple(run.hidden.items())),
    }


def from_record(record: dict[str, Any]) -> LayerwiseRun:
    """The saved tensors are shared, since no step writes to a tensor of its state."""
    learnt = unpack_growing(record["sites"])
    if record["format_version"] == 1:
        learnt = _from_format_1(learnt)
    if record["format_version"] <= 2:
        learnt = _from_format_2(learnt)
    if record["format_version"] <= 3:
        learnt = learnt | {"guide": learnt["guide"] | {"repetition": ()}}
    if record["format_version"] <= 5:
        learnt = learnt | {"guide": learnt["guide"] | {"head_length": ()}}
    if record["format_version"] <= 6:
        learnt = learnt | {"guide": learnt["guide"] | {"evidence": ()}}
    return LayerwiseRun(
        **{each.name: record[each.name] for each in fields(Counters)},
        loss_statistics=LossStatistics(**record["landscape"]),
        sites={_site(each["site"]): _site_state(each) for each in learnt["states"]},
        orders={
            CallKind(_site(site), *rest): order and Order(*order)
            for site, *rest, order in unpack_growing(record["orders"])
        },
        hidden=dict(unpack_growing(record["hidden"])),
        readout_width=learnt["readout_width"],
        progress=Progress(*learnt["progress"]),
        rounding=learnt["rounding"],
        replays=learnt["replays"],
        guide=load_guide(learnt["guide"]),
        loops=learnt["loops"],
        check=load_check(learnt["check"]),
        history=History(*learnt["history"]),
        sharings=tuple(
            Verdict(_site(s), Sharing(how), loop) for s, how, loop in learnt["sharings"]
        ),
    )


def _from_format_1(states: tuple[dict[str, Any], ...]) -> dict[str, Any]:
    """It knew neither a readout nor the loss's records, so the run starts to learn those."""
    states = tuple(state | {"jacobian": None} for state in states)
    return {"states": states, "readout_width": None, "progress": Progress()}


def _from_format_2(learnt: dict[str, Any]) -> dict[str, Any]:
    """The run's next step measures the rounding, and looks for a guide."""
    learnt = learnt | {"loops": 0, "sharings": (), "check": save_check(LengthCheck())}
    return learnt | {"rounding": None, "replays": 0, "guide": save_guide(Guide()), "history": ()}


def _site_state(saved: dict[str, Any]) -> SiteState:
    jacobian = saved["jacobian"]
    return SiteState(
        saved["uses"],
        Scale(*saved["scale"]),
        saved["effect"],
        tuple(saved["statistics"]),
        jacobian and Jacobian(*jacobian),
    )


def _plain_site(site: Site) -> tuple:
    return (site.weight, site.bias, site.kind.value, *site[3:])


def _site(saved: tuple) -> Site:
    weight, bias, kind, *sizes = saved
    return Site(weight, bias, Kind(kind), *sizes)
