"""The end of the pipeline: moves with their lengths, and writing them."""

from collections.abc import Iterable, Mapping, Sequence
from itertools import chain
from typing import NamedTuple

from torch import Tensor

from torch_slba.arrays import Array
from torch_slba.layerwise.contracts.factors import StepSize
from torch_slba.layerwise.contracts.sites import Layer
from torch_slba.layerwise.moves.base import Move
from torch_slba.layerwise.moves.writing import Writer
from torch_slba.layerwise.numerics.draws import Draws
from torch_slba.layerwise.run import LayerwiseRun


class Update(NamedTuple):
    move: Move
    size: StepSize
    #: Of a guided move.
    layer: Layer | None = None


class Outcome(NamedTuple):
    """What a part of a step has found. Until ``updates`` is iterated, nothing lasting has changed.

    That makes one update at a time, so that their temporaries are never held together, and calls
    no code of the user's.
    """

    run: LayerwiseRun
    #: The losses of this rank's examples in each whole pass away from the centre.
    losses: Sequence[Array] = ()
    updates: Iterable[Update] = ()
    #: The one route by which a step warns.
    warnings: Sequence[str] = ()
    #: Whole new values for parameters, by position, in place of updates.
    replaced: Mapping[int, Tensor] = {}

    def followed_by(self, later: "Outcome") -> "Outcome":
        """With an outcome that began from this one's run."""
        losses, warnings = [*self.losses, *later.losses], [*self.warnings, *later.warnings]
        return Outcome(
            later.run, losses, chain(self.updates, later.updates), warnings, later.replaced
        )


class Written(NamedTuple):
    #: For each update, its parameter's position and the sum of its squared changes, on the device.
    positions: tuple[int, ...]
    changes: tuple[Tensor, ...]
    #: The name and the ordinal of the layer of each parameter that the guide moved, by position.
    guided: Mapping[int, tuple[str, int]]


def write(updates: Iterable[Update], draws: Draws) -> Written:
    positions, changes, guided = [], [], {}
    for move, size, layer in updates:
        writer = Writer(draws.generator(move.member.parameter.device), move.member.dtype)
        move.write(size, writer)
        positions.append(move.member.position)
        changes.append(writer.sum_of_squares)
        if layer is not None:
            guided.update(dict.fromkeys(move.site.positions, layer[:2]))
    return Written(tuple(positions), tuple(changes), guided)
