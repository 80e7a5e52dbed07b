"""How much a batch can hold out of a trial: "What a batch can hold out" in docs/guided.md."""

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
    def bounds(self) -> tuple[float, float]:
        """The least and the most that the trials' sign counts for."""
        # It is 1 if all errors have one size, and 1/n if one row in n has them all.
        evenness = self.error**2 / self.square if self.square else 1.0
        if not self.holds_out:
            return 0.0, 1.0 if self.is_fixed else evenness
        least = evenness / 2 if self.rows <= RULE.few_rows else 0.0
        return least, min(max(least, evenness * self.rows / RULE.rows_of_full_step), 1.0)

    def updated(self, sums: list[float], arguments: int, losses: int, steps: int) -> "Evidence":
        """``sums`` are a batch's number of rows, and its sums of the errors and their squares."""
        rows, errors, squares = max(sums[0], 1), *sums[1:]
        weight = min(newest_weight(steps, rows / RULE.few_rows), 1) if self.rows else 1
        is_same = arguments == self.arguments
        return Evidence(
            int(rows),
            self.error + weight * (errors / rows - self.error),
            self.square + weight * (squares / rows - self.square),
            arguments,
            losses,
            (self.repeats + 1) * is_same,
            is_same and (losses == self.losses if self.must_wait else self.is_fixed),
        )
