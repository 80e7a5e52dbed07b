"""What the guided step remembers, and its saved form."""

from collections.abc import Mapping
from typing import Any, NamedTuple

from torch import Tensor

from torch_slba.layerwise.guided.evidence import Evidence
from torch_slba.layerwise.guided.length import Length
from torch_slba.layerwise.guided.repetition import Repetition
from torch_slba.layerwise.guided.structure import Key, Structure

_NEWEST_SHARE = 0.1


class Share(NamedTuple):
    """How well the error at the top of the stream serves one writer, as running means."""

    #: The factor on that error. Both figures are 1 for the last writer.
    factor: float
    #: The cosine between the error and the change that the writer makes of it, at the top.
    alignment: float


class Guide(NamedTuple):
    """No step writes to its mappings or tensors."""

    #: None while there is no guide. Then ``reason`` says why, until the step ``next_search``.
    structure: Structure | None = None
    reason: str = ""
    next_search: int = 0
    #: Tells the parameters that were trained during the last search from others.
    searched: int = 0
    #: Guided steps so far.
    steps: int = 0
    shares: Mapping[Key, Share] = {}
    #: Counts the shares that were measured in turn.
    turn: int = 0
    #: The running mean square of each feature of the error at the top.
    error_squares: Tensor | None = None
    #: Of the inputs of each layer that moves.
    moments: Mapping[tuple[Key, str], tuple[Tensor, ...]] = {}
    length: Length = Length()
    #: The running RMS of the errors.
    error: float = 0.0
    #: For each frozen prefix that was tried: whether skipping it keeps the losses.
    prefixes: Mapping[int, bool] = {}
    repetition: Repetition = Repetition()
    #: That of a trained head over rotations.
    head_length: Length = Length()
    evidence: Evidence = Evidence()
    #: A running mean, for a closure with one loss for each example. It is 0 for any other.
    rows_per_example: float = 0.0

    @property
    def newest_share(self) -> float:
        """That of this step in a running mean."""
        return max(1 / (self.steps + 1), _NEWEST_SHARE)


def save_guide(guide: Guide) -> dict[str, Any]:
    return guide._asdict() | {
        "shares": tuple(guide.shares.items()),
        "error_squares": None if guide.error_squares is None else guide.error_squares.clone(),
        "moments": tuple(
            (key, tuple(map(Tensor.clone, own))) for key, own in guide.moments.items()
        ),
        "prefixes": tuple(guide.prefixes.items()),
    }


def load_guide(saved: dict[str, Any]) -> Guide:
    return Guide(**saved)._replace(
        structure=saved["structure"] and Structure(*saved["structure"]),
        shares={key: Share(*share) for key, share in saved["shares"]},
        moments=dict(saved["moments"]),
        length=Length(*saved["length"]),
        head_length=Length(*saved["head_length"]),
        prefixes=dict(saved["prefixes"]),
        repetition=Repetition(*saved["repetition"]),
        evidence=Evidence(*saved["evidence"]),
    )
