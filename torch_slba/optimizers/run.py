"""What an optimizer remembers. A step builds a new record, so a failed one changes nothing."""

from dataclasses import dataclass, field

from torch import Tensor

from torch_slba.arrays import Array
from torch_slba.chart.chart import Points


@dataclass(frozen=True)
class Run:
    """All that the next step depends on, apart from the parameters and their groups."""

    seed: int
    #: One value for each chain, under each name.
    tuning: dict[str, Array]
    steps: int = 0
    evaluations: int = 0
    skipped_steps: int = 0
    skipped_in_a_row: int = 0
    #: Whether the loss has ever depended on the parameters.
    responds: bool = False
    #: Whether two calls at one point have been compared, and whether they differed.
    checked: bool = False
    noisy: bool = False


@dataclass(frozen=True)
class Proposal:
    """Where a step would end, and what it measured on the way."""

    end: Points
    #: The losses away from the centre, shaped (probes, chains).
    losses: Array
    tuning: dict[str, Array]


@dataclass(frozen=True)
class LastStep:
    """The raw figures of a report. The distances stay on their devices until one is asked for."""

    losses: Array
    lr: tuple[float, ...]
    kappa: tuple[float, ...]
    distances: list[Tensor] = field(default_factory=list)
    entries: int = 1
