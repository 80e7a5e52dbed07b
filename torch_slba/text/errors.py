"""The error that the command prints without a traceback."""

from collections.abc import Iterator
from contextlib import contextmanager
from itertools import groupby
from typing import Any


class InputError(ValueError):
    """A fault in what the user gave, with its cure."""


@contextmanager
def explained(problem: str, cure: str) -> Iterator[None]:
    """For a block in which other libraries read or write files.

    A damaged file or a full disk makes them raise errors of any class, down to `Exception` itself.
    """
    try:
        yield
    except (InputError, MemoryError):
        raise
    except Exception as error:
        cause = " ".join(str(error).split()).removesuffix(".")
        raise InputError(f"{problem} ({type(error).__name__}: {cause}). {cure}") from error


class Faults:
    """Collects the errors of a file's rows, and raises them as one when the block ends."""

    def __init__(self, prefix: str = "") -> None:
        self._prefix = prefix
        self._rows: dict[tuple[str, str], list[int]] = {}

    def __enter__(self) -> "Faults":
        return self

    def __exit__(self, error_class: Any, *_: Any) -> None:
        if self._rows and error_class is None:
            lines = (f"{places(unit, rows)} {fault}" for (unit, fault), rows in self._rows.items())
            raise InputError(self._prefix + "\n".join(lines))

    @contextmanager
    def of(self, unit: str, number: int) -> Iterator[None]:
        """An error's text must say what one row "has" or does."""
        try:
            yield
        except InputError as error:
            self._rows.setdefault((unit, str(error)), []).append(number)


def places(unit: str, numbers: list[int]) -> str:
    """Such as "line 3", or "each of lines 3, 7-9"."""
    runs = [list(run) for _, run in groupby(enumerate(numbers), lambda pair: pair[1] - pair[0])]
    spans = (
        f"{run[0][1]}-{run[-1][1]}" if run[2:] else ", ".join(str(n) for _, n in run)
        for run in runs
    )
    return f"each of {unit}s {', '.join(spans)}" if numbers[1:] else f"{unit} {numbers[0]}"
