"""What a suite gives to the command, and the options that it gets from it."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from pathlib import Path

from matplotlib.figure import Figure

from .study import Outcome, Study

#: One problem's outcomes, by method.
Row = dict[str, Outcome]
#: One suite's outcomes, by problem.
Rows = dict[str, Row]
#: The text of a cell, from one method's outcome and those of all methods on its problem.
Column = Callable[[Outcome, Row], str]


@dataclass(frozen=True)
class Options:
    """The command's options of the same names. None leaves the choice to the suite."""

    data: Path = Path("data")
    sst2: Path | None = None
    quick: bool = False
    seeds: int | None = None
    steps: int | None = None
    batch: int | None = None
    length: int | None = None
    model: str | None = None
    width: int | None = None
    depth: int | None = None
    scale: float = 1.0
    threads: int = 2
    vocabulary: str = "whole"
    unguided: bool = False
    device: str = "cpu"


@dataclass(frozen=True)
class Suite:
    #: The ``suite`` of its runs, and its name after ``--suites``.
    name: str
    title: str
    #: Lists what is run. It must load no model and read no file.
    studies: Callable[[Options], Iterable[Study]]
    #: What the report says above its table, and the table's columns by their headings.
    note: str
    columns: dict[str, Column]
    figure: Callable[[Rows], Figure | None] = lambda rows: None
