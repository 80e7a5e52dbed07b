"""What the guide remembers. No step writes to its mappings or tensors."""

from collections.abc import Mapping
from typing import NamedTuple

from torch import Tensor

from torch_slba.layerwise.contracts.sites import Layer


class Share(NamedTuple):
    """How well the error at the top of the stream serves one writer, as running means."""

    #: The factor on that error. Both figures are 1 for the last writer.
    factor: float
    #: The cosine between the error and the change that the writer makes of it, at the top.
    alignment: float


class StreamState(NamedTuple):
    #: Steps in which it had an error.
    steps: int = 0
    shares: Mapping[Layer, Share] = {}
    #: Counts the shares that were measured in turn.
    turn: int = 0
    #: The running mean square of each feature of the error at the top.
    error_squares: Tensor | None = None
    #: A running mean, for a closure with one loss for each example. It is 0 for any other.
    rows_per_example: float = 0.0
