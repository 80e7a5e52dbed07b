"""The rows of a CSV or TSV file, as people and spreadsheets save it."""

import csv
import io
import re
from collections import Counter
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

from torch_slba.text.decoding import require_characters
from torch_slba.text.errors import InputError

SEPARATORS = "\t,;|"
QUOTES = {"double": '"', "single": "'", "none": None}
#: A long novel. A longer cell is a fault in the file, and would take gigabytes to tokenize.
MOST_CHARACTERS = 1_000_000


class Nested(str):
    """The text of a cell that is a list or an object in JSON."""


class Row(NamedTuple):
    line: int
    cells: list[str]


@dataclass(frozen=True)
class Table:
    """Rows of one width."""

    #: In lower case, or None if there is no header.
    names: list[str] | None
    rows: list[Row]
    header_line: int | None = None
    #: What `Row.line` counts.
    unit: str = "line"

    def __post_init__(self) -> None:
        for row in self.rows:
            for cell in row.cells:
                require_usable(cell, self.place(row))

    @cached_property
    def columns(self) -> list[list[str]]:
        return list(map(list, zip(*(row.cells for row in self.rows), strict=True)))

    @cached_property
    def nested(self) -> dict[int, Row]:
        """The columns that hold JSON's lists or objects, each with the first row that does."""
        cells = ((row, *each) for row in reversed(self.rows) for each in enumerate(row.cells))
        return {index: row for row, index, cell in cells if isinstance(cell, Nested)}

    def place(self, row: Row) -> str:
        return f"{self.unit} {row.line}"

    def title(self, column: int) -> str:
        return repr(self.names[column]) if self.names and self.names[column] else str(column + 1)


def require_usable(text: str, place: str) -> None:
    if len(text) > MOST_CHARACTERS:
        raise InputError(
            f"{place} has a text of {len(text):,} characters, and the limit is "
            f"{MOST_CHARACTERS:,}. Shorten or delete it."
        )
    require_characters(text, place)


def split_rows(text: str, separator: str | None, quote: str | None = None) -> list[Row]:
    """The rows under the separator and the quoting that give the most of them one width."""
    if declared := re.match(r'"?sep=(.)"?\n', text):
        separator, text = separator or declared[1], text[declared.end() - 1 :]
    candidates = separator.replace("\\t", "\t") if separator else SEPARATORS
    if separator and (len(candidates) != 1 or candidates in "\"'\r\n"):
        raise InputError(f"--separator must be one character, and no quote, not {separator!r}.")
    tables, faults = [], []
    for candidate in filter(text.__contains__, candidates):
        try:
            given = quote and parse(text, candidate, QUOTES[quote])
            tables.append(given or parse_any_quoting(text, candidate))
        except InputError as fault:
            faults.append(fault)
    best = max(tables, key=regular_count, default=[])
    if regular_count(best) < max(2, len(best) / 2):
        raise next(iter(faults), None) or InputError(
            "found no table of at least two columns and two lines. If its columns "
            "are not parted by tabs, commas, semicolons or bars, give --separator."
        )
    return best


def parse_any_quoting(text: str, separator: str) -> list[Row]:
    """Double quotes are the rule, and another reading must fit the file better."""
    readings, fault = [], None
    try:
        readings.append(parse(text, separator, '"'))
    except InputError as error:
        fault = error
    if separator == "\t":
        # Many TSV files have no quoting: a quotation mark in them is only text.
        readings.append(parse(text, separator, None))
    usual = max(readings, key=regular_count, default=None)
    if single := in_single_quotes(text, separator):
        if usual is None or irregular_count(single) < irregular_count(usual):
            return single
        every_row = all(any(map(is_single_quoted, row.cells)) for row in usual)
        if every_row and regular_count(single) >= regular_count(usual):
            return single
    if usual is None:
        assert fault is not None
        raise fault
    return usual


def in_single_quotes(text: str, separator: str) -> list[Row] | None:
    """The rows if `'` is the quote, unless it quotes nothing or joins lines, as apostrophes can."""
    if not re.search(f"(^|{re.escape(separator)}) *'", text, re.MULTILINE):
        return None
    try:
        rows = parse(text, separator, "'")
    except InputError:
        return None
    broken = (cell for row in rows for cell in row.cells if "\n" in cell)
    return None if any(separator in cell.partition("\n")[0] for cell in broken) else rows


def is_single_quoted(cell: str) -> bool:
    return len(cell) > 1 and cell[0] == cell[-1] == "'"


def parse(text: str, separator: str, quote: str | None) -> list[Row]:
    csv.field_size_limit(max(len(text), csv.field_size_limit()))
    quoting: Any = csv.QUOTE_MINIMAL if quote else csv.QUOTE_NONE
    reader = csv.reader(
        io.StringIO(text), delimiter=separator, quotechar=quote, quoting=quoting, strict=True,
        skipinitialspace=True,
    )  # fmt: skip
    rows, line = [], 1
    try:
        for cells in reader:
            if any(cell.strip() for cell in cells):
                rows.append(Row(line, [cell.strip() for cell in cells]))
            line = reader.line_num + 1
    except csv.Error as error:
        raise InputError(
            f"line {line} has a stray quotation mark ({error}). Within quotes, write it twice. "
            "If the file is quoted in another way, give --quote single or --quote none."
        ) from None
    return rows


def common_width(rows: list[Row]) -> tuple[int, int]:
    """The commonest number of cells above 1, and how many rows have it."""
    widths = Counter(len(row.cells) for row in rows if len(row.cells) > 1)
    return widths.most_common(1)[0] if widths else (0, 0)


def regular_count(rows: list[Row]) -> int:
    return common_width(rows)[1]


def irregular_count(rows: list[Row]) -> int:
    return len(rows) - regular_count(rows)
