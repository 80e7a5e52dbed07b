"""How far the probes' sign can be believed when only a few rows have an error, as in a classifier.

Among a few examples of many classes, most pairs disagree, so the sign is often wrong while all is
still to learn. In a fitted model a rare example has nearly all the error, and most probes miss it.
How evenly the error is spread over the rows tells the two cases apart.
"""

from typing import NamedTuple

# Up to this many rows cannot stop the guide. The running means are over about as many.
_FEW_ROWS = 32
# A full step needs this many rows with even errors.
_ROWS_OF_FULL_STEP = 8


class Evidence(NamedTuple):
    #: In the last batch. A pooled text is one row.
    rows: int = 0
    #: Running means of a row's error, and of its square.
    error: float = 0.0
    square: float = 0.0

    @property
    def bounds(self) -> tuple[float, float]:
        """The least and the most that the sign counts for."""
        # It is 1 if all errors have one size, and 1/n if one row in n has them all.
        evenness = self.error**2 / self.square if self.square else 1.0
        if self.rows == 1:
            return 0.0, evenness
        least = evenness / 2 if self.rows <= _FEW_ROWS else 0.0
        return least, min(max(least, evenness * self.rows / _ROWS_OF_FULL_STEP), 1.0)

    def updated(self, sums: list[float], steps: int) -> "Evidence":
        """From a batch's number of rows, and its sums of the errors and of their squares."""
        rows, errors, squares = max(sums[0], 1), *sums[1:]
        share = min(max(rows / _FEW_ROWS, 1 / (steps + 1)), 1) if self.rows else 1
        error = self.error + share * (errors / rows - self.error)
        return Evidence(int(rows), error, self.square + share * (squares / rows - self.square))
