"""What LayerwiseSLBA remembers between steps. Each part of the pipeline has a record of its own."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

from torch import Tensor

from torch_slba.layerwise.contracts.sites import Call, Layer, Site
from torch_slba.layerwise.contracts.stream import Structure
from torch_slba.layerwise.estimators.dither.feedback import signals
from torch_slba.layerwise.estimators.dither.state import DitherState
from torch_slba.layerwise.estimators.stream.shares import alignments
from torch_slba.layerwise.estimators.stream.state import StreamState
from torch_slba.layerwise.length.check import LengthCheck
from torch_slba.layerwise.length.evidence import Evidence
from torch_slba.layerwise.length.progress import Progress
from torch_slba.layerwise.length.rate import Rate
from torch_slba.layerwise.monitoring.history import History
from torch_slba.layerwise.monitoring.status import Status
from torch_slba.layerwise.moves.metric import Statistics
from torch_slba.layerwise.runners.eager.trust import Verdict
from torch_slba.optimizers.run import Counters


class MoveState(NamedTuple):
    """Of a site that the plain dither moves."""

    uses: int
    #: The running mean square of the change that its raw move makes to its outputs.
    effect: Tensor
    statistics: Statistics


class Stretch(NamedTuple):
    """The plain steps since the last check of their length."""

    #: The weights before them, by their positions.
    start: Mapping[int, Tensor]
    steps: int = 0
    #: The sum of their rates.
    lr: float = 0.0


class Guide(NamedTuple):
    #: None while there is no guide. Then ``reason`` says why, until the step ``next_search``.
    structure: Structure | None = None
    reason: str = ""
    next_search: int = 0
    #: Tells the parameters that were trained during the last search from others.
    searched: int = 0
    stream: StreamState = StreamState()
    #: By the names of the guesses.
    moments: Mapping[tuple[Layer, str], Statistics] = {}
    evidence: Evidence = Evidence()
    #: Running sums of the last few guesses, while the batches are small.
    earlier: Mapping[tuple[Layer, str], Tensor] = {}
    rate: Rate = Rate()
    #: That of a trained head, if it has one of its own.
    head_rate: Rate = Rate()
    #: The running RMS of the errors.
    error: float = 0.0


@dataclass(frozen=True)
class LayerwiseRun(Counters):
    """All that the next step depends on, apart from the parameters and their groups."""

    #: Calls of the closure in which most of the model was served from the cache.
    replays: int = 0
    cache: Mapping[int, Verdict] = field(default_factory=dict)
    dither: DitherState = field(default_factory=DitherState)
    #: Updated in place, one site at a time, so that the moments are never held twice.
    moves: dict[Site, MoveState] = field(default_factory=dict)
    check: LengthCheck = field(default_factory=LengthCheck)
    stretch: Stretch | None = None
    progress: Progress = field(default_factory=Progress)
    guide: Guide = field(default_factory=Guide)
    history: History = field(default_factory=History)

    def status(self, guided: Mapping[int, tuple[str, int]]) -> Status:
        """``guided`` gives the layers that the guide last moved, by position."""
        guide, orders, structure = self.guide, self.dither.orders, self.guide.structure
        searched = {position for kind in orders for position in kind.site.positions}
        attributed = {p for kind, order in orders.items() if order for p in kind.site.positions}
        dither, wide = self.dither, self.dither.radii or {}
        silent = {position for site in dither.silent for position in site.positions}
        narrow = {site: dither.statistics.radius * s.boost for site, s in dither.scales.items()}
        radii = {p: radius for site, radius in (narrow | {**wide}).items() for p in site.positions}

        def all_signals() -> dict[int, float]:
            known = {} if structure is None else alignments(structure, guide.stream.shares)
            own = {p: known[Call(*layer)] for p, layer in guided.items() if Call(*layer) in known}
            # Another layer's dither may drown the signal of one that learns.
            heard = {p: signal for p, signal in signals(dither.jacobians).items() if signal}
            return heard | dict.fromkeys(silent, 0.0) | own

        return Status(
            self.steps,
            self.responds,
            self.check.ratio if structure is None else guide.rate.ratio,
            structure,
            guide.reason,
            guide.rate.trials > 0 and not guide.rate.trust(guide.evidence.bounds),
            self.moves,
            guided,
            searched - attributed,
            dither.hidden,
            radii,
            silent,
            math.sqrt(max(dither.statistics.variance, dither.rough.variance)),
            dither.rough.responding if wide else 1.0,
            dither.is_noisy,
            all_signals,
        )
