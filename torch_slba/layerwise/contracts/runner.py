"""A runner calls the closure with shifts at some calls, and returns the losses.

It knows nothing of errors or rates. All ranks call its methods alike, and it raises on all or none.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple, Protocol

import torch
from torch import Tensor

from torch_slba.arrays import Array
from torch_slba.layerwise.contracts.shifts import LowRank, RowShift, Turn
from torch_slba.layerwise.contracts.sites import Call, Site
from torch_slba.layerwise.contracts.stream import Search, Structure, Trace, TracePlan, Unguided

#: Is shown a call's inputs, which it must not keep or change, and the shape of its rows.
Watcher = Callable[[Tensor, torch.Size], None]


class Request(NamedTuple):
    """How a pass differs from the survey. A shift that does not fit its call is left out."""

    #: At the outputs of sites, and of the stream's layers as a matrix of rows.
    dithers: Mapping[Call[Site], RowShift] = {}
    offsets: Mapping[Call[str], Tensor] = {}
    #: What moves would do at the stream's layers.
    previews: Mapping[Call[str], Sequence[LowRank | Turn]] = {}
    #: Other values for parameters, by position: in the uses that are no site's, and in all uses.
    direct: Mapping[int, Tensor] = {}
    weights: Mapping[int, Tensor] = {}
    watched: Mapping[Call, Watcher] = {}
    #: Unless it is None, the pass returns its readouts. These ones are held at the values given.
    readouts: Mapping[Call[str], Tensor] | None = None
    #: Whether it returns what the closure's models returned. The first such pass has no shifts.
    keeps_results: bool = False
    #: Unless it is None, no model runs, and the loss gets these results.
    results: Mapping[Call[str], Tensor] | None = None
    #: If not, the loss gets the survey's logits: a narrow head's values, or else the `readings`.
    runs_head: bool = True
    #: Unless it is None, the trace's readings are served, with these shifts by their numbers.
    readings: Mapping[int, Tensor] | None = None
    #: Whether it shifts all that the step will move, and all ranks ask for it at once.
    is_whole: bool = False
    #: Whether an exception of the closure becomes a ReplayFailure, on its own rank alone.
    is_tentative: bool = False


class ReplayFailure(Unguided):
    """The closure raised in a call that skipped a part of the model."""


class Response(NamedTuple):
    #: In the closure's own shape.
    losses: Array
    #: The last few narrow matrices of each forward, one of which may be the readout.
    readouts: Mapping[Call[str], Tensor]
    #: Empty unless they were asked for, and are small enough to keep.
    results: Mapping[Call[str], Tensor] = {}


class Outputs(NamedTuple):
    """The outputs of one call of a site."""

    #: Their shape without the features.
    shape: tuple[int, ...]
    #: Whether the rows are the positions of an image or a signal, whose channels come first.
    is_image: bool
    #: Shaped (texts, tokens), and nonzero at the tokens that count.
    mask: Tensor | None
    device: torch.device
    #: Flags of the rows, if the closure reads only some of them.
    read: Tensor | None = None


@dataclass
class Survey:
    """What a pass without shifts shows."""

    losses: Array = field(init=False)
    #: The closure's own tensor.
    returned: Tensor = field(init=False)
    readouts: Mapping[Call[str], Tensor] = field(init=False)
    calls: dict[Call[Site], Outputs] = field(default_factory=dict)
    #: For each call of a site: the mean sizes of some rows of its outputs, and of its inputs.
    sizes: dict[Site, list[tuple[Tensor, Tensor]]] = field(default_factory=dict)
    #: The positions of the parameters with a use that is no site's.
    direct: list[int] = field(default_factory=list)
    #: The largest relative rounding of a site's outputs.
    rounding: float = 0.0
    #: The shapes of the tensors that each forward was given, and of those of token ids.
    forwards: list[list[torch.Size]] = field(default_factory=list)
    token_shapes: list[torch.Size] = field(default_factory=list)
    #: The tensors of the first call of a module. A later call's may depend on the weights.
    arguments: list[Tensor] = field(default_factory=list)
    #: By their lengths, the indices that may give each row of a ragged batch its example.
    owners: dict[int, list[Tensor]] = field(default_factory=dict)
    #: Whether the model took statistics over its batch.
    is_coupled: bool = False
    #: Whether the closure takes derivatives, which a shift of the outputs would not reach.
    takes_derivative: bool = False
    #: The answers to a Search and to a TracePlan.
    found: Structure | Unguided | None = None
    trace: Trace | None = None
    #: Structures to try in turn, if measurement refutes the one that was found.
    alternatives: list[Structure] = field(default_factory=list)


class Runner(Protocol):
    """Serves one step. Each call of the closure starts from the same random state and buffers."""

    def survey(self, stream: Search | TracePlan | None) -> Survey:
        """The first pass. If it is made again, later passes build on the new one."""

    def run(self, request: Request) -> Response:
        """It may skip whatever the request cannot change."""

    def matrix(self, call: Call[str]) -> Tensor:
        """A traced layer's map as (outputs, inputs), with its rotation."""

    def held_entries(self) -> dict[Tensor, Tensor]:
        """For some parameters, flags of the entries that a direct dither must leave alone."""
