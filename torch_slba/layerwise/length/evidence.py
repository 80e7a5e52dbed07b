"""How much a batch can hold out of a trial: "What a batch can hold out" in docs/guided.md."""

import math
from typing import NamedTuple

from torch_slba.layerwise.numerics.running import newest_weight


class EvidenceRule(NamedTuple):
    #: Up to so many rows cannot stop the guide. Without: `least_trust`.
    few_rows: int = 32
    #: A full step needs this many rows with even errors. Without: `most_trust`.
    rows_of_full_step: int = 8
    #: After so many repeats of the model's arguments, one step stands still to see whether the
    #: losses repeat too. Without: `in_sample`.
    patience: float = 4
    #: What a step keeps of the earlier guesses, and of the slopes along them.
    memory: float = 0.97
    #: The support is full if they agree by so many standard errors, and its logarithm falls by
    #: so much for each that is missing. Without: `support`.
    full_support: float = 2
    steepness: float = 1.5
    #: Chance agrees now and then, so after so many steps the support falls with their root.
    early_steps: float = 50


RULE = EvidenceRule()


class Evidence(NamedTuple):
    #: Of the last batch: its rows with an error, where a pooled text is one.
    rows: int = 0
    #: Running means of a row's error, and of its square.
    error: float = 0.0
    square: float = 0.0
    #: Checksums of the last step's arguments and losses, and how often the former have repeated.
    arguments: int | None = None
    losses: int | None = None
    repeats: int = 0
    #: Whether every step is given the same batch.
    is_fixed: bool = False
    #: Whether the last batch was one example, whose halves have much in common.
    is_alone: bool = False
    #: The number of slopes along earlier guesses, their running sum, and its variance as noise.
    slopes: int = 0
    agreement: float = 0.0
    variance: float = 0.0

    @property
    def holds_out(self) -> bool:
        """Whether a trial can judge a move on rows that it was not made from.

        Without: `single_row`.
        """
        return self.rows > 1 and not self.is_fixed

    @property
    def must_wait(self) -> bool:
        return self.repeats == RULE.patience

    @property
    def needs_support(self) -> bool:
        """Whether the batch is too small for the trials alone to decide."""
        return not self.is_fixed and (self.is_alone or self._widest_bounds != (0, 1))

    @property
    def support(self) -> float:
        """How far the earlier steps' guesses have held on later batches, from 0 to 1."""
        errors = self.agreement / math.sqrt(self.variance) if self.variance else 0.0
        age = math.sqrt(max(self.slopes / RULE.early_steps, 1))
        return min(math.exp(RULE.steepness * (errors - RULE.full_support)) / age, 1)

    @property
    def bounds(self) -> tuple[float, float]:
        """The least and the most that the trials' sign counts for."""
        least, most = self._widest_bounds
        if not self.needs_support:
            return least, most
        support = self.support
        return support * least, most * (support + (1 - support) * most * (not self.is_alone))

    @property
    def _widest_bounds(self) -> tuple[float, float]:
        # It is 1 if all errors have one size, and 1/n if one row in n has them all.
        evenness = self.error**2 / self.square if self.square else 1.0
        if not self.holds_out:
            return 0.0, 1.0 if self.is_fixed else evenness
        least = evenness / 2 if self.rows <= RULE.few_rows else 0.0
        return least, min(max(least, evenness * self.rows / RULE.rows_of_full_step), 1.0)

    def with_slope(self, slope: float) -> "Evidence":
        """That of a batch's loss along the guesses of earlier steps."""
        return self._replace(
            slopes=self.slopes + 1,
            agreement=RULE.memory * self.agreement + slope,
            variance=RULE.memory**2 * self.variance + slope**2,
        )

    def updated(self, sums: list[float], arguments: int, losses: int, steps: int) -> "Evidence":
        """``sums`` are a batch's number of rows, and its sums of the errors and their squares."""
        rows, errors, squares = max(sums[0], 1), *sums[1:]
        weight = min(newest_weight(steps, rows / RULE.few_rows), 1) if self.rows else 1
        is_same = arguments == self.arguments
        return self._replace(
            rows=int(rows),
            error=self.error + weight * (errors / rows - self.error),
            square=self.square + weight * (squares / rows - self.square),
            arguments=arguments,
            losses=losses,
            repeats=(self.repeats + 1) * is_same,
            is_fixed=is_same and (losses == self.losses if self.must_wait else self.is_fixed),
        )
