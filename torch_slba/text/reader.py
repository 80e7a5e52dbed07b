"""Texts, and their labels, from a user's file.

What the file marks is detected. What it leaves ambiguous is an error that names the option to give.
"""

import re
import sys
import unicodedata
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

from torch_slba.text.errors import InputError
from torch_slba.text.table import Row, common_width, decode, parse, split_header, split_rows

TEXT_NAMES = {"text", "sentence", "review", "content", "document", "message", "comment", "tweet"}
LABEL_NAMES = {"label", "labels", "class", "category", "sentiment", "target"}
MISSING_LABELS = {"", "nan", "null", "n/a", "#n/a"}
# How far down a header may lie, below a title.
HEADER_LINES = 6


class Example(NamedTuple):
    text: str
    label: str
    #: The label as the row spells it.
    spelling: str


@dataclass(frozen=True)
class Layout:
    """What the user says of a file. A column is given by its name, or its number from 1."""

    encoding: str | None = None
    separator: str | None = None
    header: bool | None = None
    text_column: str | None = None
    label_column: str | None = None

    def column_names(self) -> set[str]:
        """The names by which a header is recognised."""
        given = {column.casefold() for column in (self.text_column, self.label_column) if column}
        return TEXT_NAMES | LABEL_NAMES | {name for name in given if not name.isdigit()}


def read_examples(path: Path, layout: Layout) -> list[Example]:
    """A labelled file's examples, in order."""
    with opened(path, layout) as content:
        return to_examples(split_rows(content, layout.separator), layout)


def read_texts(path: Path | None, layout: Layout, lines: bool = False) -> list[str]:
    """The texts of a file or of standard input: a column of a table, or else its lines."""
    with opened(path, layout) as content:
        texts = None if lines else text_column(content, layout, path)
        if texts is None:
            texts = single_column(content, layout, path)
        if not texts:
            raise InputError("there are no texts.")
        return texts


@contextmanager
def opened(path: Path | None, layout: Layout) -> Iterator[str]:
    """The file's content. An error inside the block gets the file's name."""
    name = path or "standard input"
    try:
        yield decode(path.read_bytes() if path else sys.stdin.buffer.read(), layout.encoding)
    except OSError as error:
        raise InputError(f"{name}: {error.strerror}.") from None
    except InputError as error:
        raise InputError(f"{name}: {error}") from None


def is_spreadsheet(path: Path | None) -> bool:
    return path is not None and path.suffix.casefold() in (".csv", ".tsv")


def text_column(content: str, layout: Layout, path: Path | None) -> list[str] | None:
    """The texts of a table with several columns, or None if the content is no such table."""
    known = layout.column_names()
    lines = content.strip().casefold().split("\n")
    top = [
        [cell.strip('" ') for cell in re.split(r"[\t,;|]", line)] for line in lines[:HEADER_LINES]
    ]
    if len(top[0]) == 1 and top[0][0] in known:
        return None
    # Commas prove nothing, since sentences have them too.
    is_table = (
        layout.separator
        or layout.text_column
        or (len(lines) > 1 and all("\t" in line for line in lines if line))
        or (is_spreadsheet(path) and any(len(row) > 1 and known.intersection(row) for row in top))
    )
    if not is_table:
        if is_spreadsheet(path) and has_columns(content):
            raise InputError(
                "cannot tell whether this is a table. Give --text-column, or --lines if each "
                "line is one text."
            )
        return None

    names, rows = split_header(split_rows(content, layout.separator), layout.header, known)
    columns = list(map(list, zip(*(row.cells for row in rows), strict=True)))
    index = named_column(layout.text_column, names, TEXT_NAMES, len(columns))
    if index is None:
        index = guess_text_column(columns, None)
    for row in rows:
        if not row.cells[index]:
            raise InputError(f"line {row.line} has no text. Fill it in or delete the line.")
    return columns[index]


def has_columns(content: str) -> bool:
    """Whether nearly all rows split into the same number of cells."""
    try:
        rows = split_rows(content, None)
    except InputError:
        return False
    return common_width(rows)[1] >= 0.9 * len(rows)


def single_column(content: str, layout: Layout, path: Path | None) -> list[str]:
    texts = [line.strip() for line in content.split("\n") if line.strip()]
    if is_spreadsheet(path):
        # A spreadsheet quotes a cell that has a comma or a line break, even in a single column.
        with suppress(InputError):
            texts = ["\t".join(row.cells) for row in parse(content, "\t", quoted=True)]
    top = texts[: HEADER_LINES if is_spreadsheet(path) else 1] if layout.header is not False else []
    below_name = (
        row for row, text in enumerate(top, 1) if text.casefold() in layout.column_names()
    )
    return texts[next(below_name, 1 if layout.header else 0) :]


def to_examples(rows: list[Row], layout: Layout) -> list[Example]:
    names, rows = split_header(rows, layout.header, layout.column_names())
    columns = list(map(list, zip(*(row.cells for row in rows), strict=True)))
    text_index = named_column(layout.text_column, names, TEXT_NAMES, len(columns))
    label_index = named_column(layout.label_column, names, LABEL_NAMES, len(columns))
    if text_index is None:
        text_index = guess_text_column(columns, label_index)
    if label_index is None:
        label_index = guess_label_column(columns, text_index)
    if text_index == label_index:
        raise InputError("the text and the label cannot be the same column.")

    examples = [
        Example(text, tidy_label(label), label)
        for text, label in zip(columns[text_index], columns[label_index], strict=True)
    ]
    for row, example in zip(rows, examples, strict=True):
        if not example.text or example.label in MISSING_LABELS:
            missing = "label" if example.text else "text"
            raise InputError(f"line {row.line} has no {missing}. Fill it in or delete the line.")
    if names is None and layout.header is None and begins_with_header(examples):
        del rows[0], examples[0]
    refuse_stray_labels(rows, examples)
    return examples


def named_column(
    given: str | None, names: list[str] | None, usual: set[str], width: int
) -> int | None:
    if given is None:
        matches = {index: name for index, name in enumerate(names or []) if name in usual}
        if len(matches) > 1:
            raise InputError(
                f"the columns {list(matches.values())} could play the same part. "
                "Choose with --text-column and --label-column."
            )
        return next(iter(matches), None)
    if names and given.casefold() in names:
        return names.index(given.casefold())
    if given.isdigit() and 1 <= int(given) <= width:
        return int(given) - 1
    raise InputError(f"there is no column {given!r}. Choose from {names or f'1 to {width}'}.")


def guess_text_column(columns: list[list[str]], label_index: int | None) -> int:
    """The column with the most letters, so never one of dates or numbers."""
    letters = [
        0 if index == label_index else sum(map(str.isalpha, "".join(set(cells))))
        for index, cells in enumerate(columns)
    ]
    if not any(letters):
        raise InputError("no column holds words. Add the texts, or give --text-column.")
    return letters.index(max(letters))


def guess_label_column(columns: list[list[str]], text_index: int) -> int:
    candidates = [i for i, cells in enumerate(columns) if i != text_index and any(cells)]
    if not candidates:
        raise InputError("only one column is filled. Each row needs a text and a label.")
    if len(candidates) > 1:
        # Labels repeat; row numbers and identifiers do not.
        candidates = [i for i in candidates if len(set(columns[i])) < len(columns[i])]
    if len(candidates) != 1:
        raise InputError("cannot tell which column holds the labels. Give --label-column.")
    return candidates[0]


def begins_with_header(examples: list[Example]) -> bool:
    """Whether a first row that has none of the usual column names is a header all the same."""
    first, *others = (example.label for example in examples)
    if first in others or is_integer(first):
        return False
    if all(map(is_integer, others)) and len(examples[0].text.split()) <= 2:
        return True
    raise InputError(
        f"the first row's label, {first!r}, is on no other row. Say whether that row is a header "
        "with --header or --no-header."
    )


def refuse_stray_labels(rows: list[Row], examples: list[Example]) -> None:
    """Catch what would pass for a class of its own: a word among numbers, or a row of totals."""
    counts = Counter(example.label for example in examples)
    words = [label for label in counts.elements() if not is_integer(label)]
    for row, (text, label, _) in zip(rows, examples, strict=True):
        is_only_word = words == [label] and len(counts) > 2
        if is_only_word or (counts[label] == 1 and text.casefold() in ("total", "sum")):
            raise InputError(f"line {row.line} has the odd label {label!r}. Correct or delete it.")


def is_integer(label: str) -> bool:
    return label.removeprefix("-").isdecimal()


def tidy_label(label: str) -> str:
    """One spelling for "Good." and "good", and for "1" and "1.0"."""
    label = unicodedata.normalize("NFKC", label).strip().removesuffix(".") or label
    whole = re.fullmatch(r"([-+]?\d+)([.,]0{1,2}|\.0+)?([eE]\+?0+)?", label)
    return str(int(whole[1])) if whole else " ".join(label.casefold().split())
