"""What the pipeline tells the monitoring of a run, as plain figures."""

from collections.abc import Callable, Collection, Mapping
from typing import NamedTuple

from torch_slba.layerwise.contracts.sites import Site
from torch_slba.layerwise.contracts.stream import Structure


class Status(NamedTuple):
    steps: int
    #: Whether the loss has ever depended on the parameters.
    responds: bool
    #: The best length over the length taken, as it was last measured, at the default lr if guided.
    length_ratio: float
    #: The guide's structure, or why there is none; and whether its rate is zero.
    structure: Structure | None
    reason: str
    stands_still: bool
    #: The sites that the plain dither has moved.
    dithered: Collection[Site]
    #: Positions: those that the guide moves, and those whose rows follow no example.
    guided: Collection[int]
    mean_only: Collection[int]
    #: For parameters that no pass was seen to use: whether the loss depends on them all the same.
    hidden: Mapping[int, bool]
    #: By position, the dither's radius.
    radii: Mapping[int, float]
    #: The positions that no dither showed in the losses, when that was last measured.
    silent: Collection[int]
    #: Of the examples' losses: their spread, the share that a wide dither last changed, and
    #: whether they have noise of their own.
    spread: float
    responding: float
    is_noisy: bool
    #: Gives by position how much a parameter's measurements say, from 0 to 1. It waits for devices.
    signals: Callable[[], Mapping[int, float]]
