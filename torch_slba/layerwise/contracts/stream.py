"""What a runner tells of a residual stream: its structure, and the trace of one pass."""

from collections.abc import Set
from dataclasses import dataclass, field
from typing import NamedTuple

import torch
from torch import Tensor

from torch_slba.layerwise.contracts.sites import Call, Layer, Site


class Unguided(Exception):
    """Its text says why the guide cannot be used."""

    def __init__(self, reason: str, is_worth_a_warning: bool = True) -> None:
        super().__init__(reason, is_worth_a_warning)
        self.reason, self.is_worth_a_warning = reason, is_worth_a_warning


class Structure(NamedTuple):
    #: The trained layers that write to the stream, from the bottom up.
    writers: tuple[Layer, ...]
    #: For each writer, the trained layer whose output is its input, as LoRA's A is to its B.
    feeders: tuple[Layer | None, ...]
    #: The last writer, trained or not, then the head's layers. The last of them gives the logits.
    tail: tuple[Layer, ...]

    def with_feeders(self, writers: Set[Layer]) -> set[Layer]:
        pairs = zip(self.writers, self.feeders, strict=True)
        return {layer for pair in pairs if pair[0] in writers for layer in pair if layer}


class Search(NamedTuple):
    """Asks a survey for the structure."""

    #: The name of the module that holds the head, if the user gave one.
    head: str | None


class TracePlan(NamedTuple):
    """Asks a survey for a trace."""

    structure: Structure
    #: The layers whose inputs to keep, and those that later passes may shift.
    kept: Set[Layer]
    shifted: Set[Layer]
    #: If not, no site will be dithered, and the survey may leave their lists of sizes empty.
    may_dither: bool = True


class Traced(NamedTuple):
    """One call of a layer of the structure."""

    call: Call[str]
    #: What it trains.
    sites: tuple[Site, ...]
    #: Of its outputs.
    shape: torch.Size
    dtype: torch.dtype
    #: Zeros like one row of its inputs.
    like: Tensor
    #: Of a layer of the tail: the attention mask, and the mean size of its outputs.
    mask: Tensor | None = None
    size: Tensor | None = None
    #: Of a layer of the head, as a matrix.
    inputs: Tensor | None = None
    #: Whether its outputs are known to be rounded to integers on their way up.
    is_rounded: bool = False

    @property
    def rows(self) -> int:
        return self.shape[:-1].numel()


class Slopes(NamedTuple):
    """Entry ``entries[k]`` of a reading has the slope ``vectors[k]`` in the head's ``rows[k]``."""

    entries: Tensor
    rows: Tensor
    vectors: Tensor


class Reading(NamedTuple):
    """A tensor without an axis of classes that was computed from logits."""

    value: Tensor
    #: None if it is in no known form.
    slopes: Slopes | None
    #: Whether it comes from a model that is not trained.
    is_constant: bool = False


@dataclass
class Trace:
    """A layer's rows are numbered over all runs of the stream, as when a closure accumulates."""

    #: The kept inputs may take so many bytes.
    allowed_bytes: float
    runs: list[dict[Layer, Traced]] = field(default_factory=list)
    #: The inputs that the plan asked for, or none of them if they did not fit.
    inputs: dict[Call[str], Tensor] = field(default_factory=dict)
    readings: list[Reading] = field(default_factory=list)
    #: Whether some reading is of a softmax, and whether the logits left torch, as to NumPy.
    has_softmax: bool = False
    has_escaped: bool = False
    #: Whether a replay can be given the head's outputs, and so shift them.
    is_narrow: bool = False
    #: Whether the readings' slopes are in the head's outputs, and not carried to its inputs.
    keeps_classes: bool = False

    def calls(self, layer: Layer) -> list[Traced]:
        return [run[layer] for run in self.runs]

    def split(self, layer: Layer, rows: Tensor) -> dict[Call[str], Tensor]:
        """Each call's part of a tensor with an entry for each row."""
        calls = self.calls(layer)
        parts = rows.split([each.rows for each in calls])
        return {each.call: part for each, part in zip(calls, parts, strict=True)}

    def inputs_of(self, layer: Layer) -> Tensor:
        return torch.cat([each.inputs for each in self.calls(layer) if each.inputs is not None])

    def size_of(self, layer: Layer) -> Tensor:
        return torch.stack(
            [each.size for each in self.calls(layer) if each.size is not None]
        ).mean()

    def real_rows(self, layer: Layer) -> Tensor:
        """Flags of the rows that are no padding, as far as the model was told."""
        flags = []
        for each in self.calls(layer):
            if (mask := each.mask) is None or mask.numel() != each.rows:
                mask = each.like.new_ones(each.rows)
            flags.append(mask.to(each.like.device).flatten() != 0)
        return torch.cat(flags)
