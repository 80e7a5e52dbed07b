"""A scalar loss as a sum of one term for each example or token, and its linear arithmetic."""

from collections.abc import Hashable
from dataclasses import dataclass, replace
from typing import Any

from torch import Tensor


class UnsplittableError(ValueError):
    """The loss is no sum of one term for each example."""

    def __init__(self, cause: str) -> None:
        super().__init__(
            f"LayerwiseSLBA needs each example's loss, and this loss cannot be split: {cause}. "
            'Return losses shaped (examples,) or (examples, tokens), as with `reduction="none"`. '
            "If the loss exists only for a whole batch, use AdaptiveSLBA."
        )
        self.cause = cause


@dataclass(frozen=True)
class Terms:
    """The scalar `values.sum() + rest`."""

    #: Shaped (examples,) or (examples, tokens), with zeros at ignored tokens.
    values: Tensor
    #: What was added that belongs to no example, such as a penalty on the weights.
    rest: Tensor | float = 0.0
    #: The floating-point tensors that scaled it. The terms are right only if these are constants.
    factors: tuple[Tensor, ...] = ()
    #: Names of the reductions that it was made from.
    sources: frozenset[Hashable] = frozenset()

    @property
    def has_rest(self) -> bool:
        return isinstance(self.rest, Tensor) or self.rest != 0

    def plus(self, other: "Terms | Tensor | float") -> "Terms":
        if not isinstance(other, Terms):
            return replace(self, rest=self.rest + _scalar(other))
        ours, theirs, sources = self.values, other.values, self.sources | other.sources
        if len(ours) != len(theirs):
            # Nothing says which rows make up a group, so the groups' terms have no example.
            groups, rows = sorted((self, other), key=lambda terms: len(terms.values))
            return replace(rows.plus(groups.values.sum() + groups.rest), sources=sources)
        if ours.shape != theirs.shape:
            ours, theirs = per_example(ours), per_example(theirs)
        return Terms(ours + theirs, self.rest + other.rest, self.factors + other.factors, sources)

    def times(self, factor: Tensor | float, invert: bool = False) -> "Terms":
        factors = self.factors
        if isinstance(factor, Tensor) and factor.is_floating_point():
            factors += (factor.clone(),)
        factor = _scalar(factor)
        if isinstance(factor, Tensor):
            factor = factor.to(self.values)
        factor = 1 / factor if invert else factor
        rest = self.rest * factor if self.has_rest else 0.0
        return Terms(self.values * factor, rest, factors, self.sources)


def per_example(values: Tensor) -> Tensor:
    return values if values.ndim == 1 else values.flatten(1).sum(1)


def _scalar(value: Any) -> Any:
    return value.reshape(()) if isinstance(value, Tensor) else value
