"""The two names that a step uses: a site says what is trained, and a call says where in a pass."""

from enum import StrEnum
from typing import Generic, NamedTuple, TypeVar

#: Stands in a site for a weight or a bias that it lacks or does not train.
ABSENT = -1


class Kind(StrEnum):
    """How a weight acts. The values are saved."""

    #: Shaped (outputs, inputs...), as in Linear and in convolutions.
    MATRIX = "matrix"
    #: Shaped (inputs, outputs), as in Conv1D and in ``x @ weight``.
    TRANSPOSED = "transposed"
    #: One factor for each feature, as in a norm.
    GAIN = "gain"
    TABLE = "table"
    #: The blocks of a rotated layer. Its outputs are that layer's inputs.
    ROTATION = "rotation"
    #: In some other way, so that the parameter itself is dithered.
    DIRECT = "bare"


class Site(NamedTuple):
    """One way in which parameters are used. It has one move in a step, for all of its calls."""

    #: Positions among the optimizer's parameters.
    weight: int
    bias: int
    kind: Kind
    groups: int
    #: The features of each group. A directly dithered parameter's outputs are its coordinates.
    inputs: int
    outputs: int

    @property
    def width(self) -> int:
        return self.groups * self.outputs

    @property
    def has_bias(self) -> bool:
        return self.bias != ABSENT

    @property
    def positions(self) -> set[int]:
        return {self.weight, self.bias} - {ABSENT}


Name = TypeVar("Name")


class Call(NamedTuple, Generic[Name]):
    """Names a call alike in each pass of a step: of a site, or of a linear layer by its name."""

    of: Name
    #: How many of its calls came before in this forward.
    ordinal: int
    #: How many outermost calls of the model, or of a trained part of it, came before.
    forward: int = 0


#: A linear layer's call in whichever forward, so with a ``forward`` of 0. It may be frozen.
Layer = Call[str]
