"""Texts, and their labels, from a user's file.

What the file marks is detected. What it leaves ambiguous is an error that names the option to give.
"""

import re
import unicodedata
from collections import Counter
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

from torch_slba.text.columns import LABEL_NAMES, TEXT_NAMES, USUAL_NAMES, choose_columns
from torch_slba.text.decoding import normalized
from torch_slba.text.errors import InputError
from torch_slba.text.escaping import note
from torch_slba.text.header import HEADER_CURE
from torch_slba.text.records import is_json
from torch_slba.text.source import STANDARD_INPUT, Layout, opened, read_table, report_columns
from torch_slba.text.table import QUOTES, Row, Table, parse, regular_count, split_rows

MISSING_LABELS = {"", "nan", "null", "n/a", "#n/a"}
MOST_LABELS = 10_000
MOST_LABEL_CHARACTERS = 1_000
# How far down a header may lie, below a title.
HEADER_LINES = 6

#: One text, or a pair.
Text = str | tuple[str, str]


class Example(NamedTuple):
    text: Text
    label: str
    #: The label as the row spells it.
    spelling: str


def read_examples(path: Path, layout: Layout) -> list[Example]:
    """A labelled file's examples, in order."""
    with opened(path, layout) as content:
        table = read_table(content, path, layout, USUAL_NAMES)
        roles = choose_columns(table, layout, labelled=True)
        examples = to_examples(table, roles)
        if layout.header is None and table.header_line:
            refuse_texts_as_labels(table, examples)
        elif layout.header is None and table.names is None and begins_with_header(examples):
            table = replace(table, rows=table.rows[1:], header_line=table.rows[0].line)
            del examples[0]
        refuse_stray_labels(table, examples)
    report_columns(path, table, roles.items())
    return examples


def read_texts(path: Path | None, layout: Layout, lines: bool = False) -> list[Text]:
    """The texts of a file or of standard input: a column of a table, or else its lines."""
    with opened(path, layout) as content:
        if lines or not is_table(content, layout, path):
            return texts_of(single_column(normalized(content), layout, path, lines), 0, None)
        table = read_table(content, path, layout, USUAL_NAMES)
        roles = choose_columns(table, layout, labelled=False)
        texts = texts_of(table, roles["text"], roles["second text"])
    report_columns(path, table, roles.items())
    return texts


def is_spreadsheet(path: Path | None) -> bool:
    return path is not None and path.suffix.casefold() in (".csv", ".tsv")


def is_table(content: str, layout: Layout, path: Path | None) -> bool:
    """Whether the content has several columns, or named ones."""
    if is_json(content, path):
        return True
    known = USUAL_NAMES | layout.given_names()
    lines = normalized(content).strip().casefold().split("\n")
    top = [
        [cell.strip("\"' ") for cell in re.split(r"[\t,;|]", line)] for line in lines[:HEADER_LINES]
    ]
    has_header = any(len(row) > 1 and known.intersection(row) for row in top)
    if len(top[0]) == 1 and top[0][0] in known and not (has_header and has_columns(content)):
        return False
    # Commas prove nothing, since sentences have them too.
    if (
        layout.separator
        or layout.text_column
        or layout.pair_column
        or (len(lines) > 1 and all("\t" in line for line in lines if line))
        or (has_header and is_spreadsheet(path))
    ):
        return True
    if (has_header or is_spreadsheet(path)) and has_columns(content):
        raise InputError(
            "cannot tell whether this is a table. Give --text-column, or --lines if each "
            "line is one text."
        )
    return False


def has_columns(content: str) -> bool:
    """Whether nearly all rows split into the same number of cells."""
    try:
        rows = split_rows(content, None)
    except InputError:
        return False
    return regular_count(rows) >= 0.9 * len(rows)


def single_column(content: str, layout: Layout, path: Path | None, lines: bool) -> Table:
    numbered = enumerate(map(str.strip, content.split("\n")), 1)
    rows = [Row(number, [line]) for number, line in numbered if line]
    if not lines and (is_spreadsheet(path) or layout.quote):
        # A spreadsheet quotes a cell that has a comma or a line break, even in a single column.
        with suppress(InputError):
            quoted = parse(content, "\t", QUOTES[layout.quote or "double"])
            rows = [Row(row.line, ["\t".join(row.cells)]) for row in quoted]
    start = 1 if layout.header else 0
    if not lines and layout.header is not False:
        start = (
            rows_above_texts(rows[: HEADER_LINES if is_spreadsheet(path) else 1], layout) or start
        )
    if not rows[start:]:
        raise InputError("there are no texts.")
    if start and not layout.header:
        number, (name,) = rows[start - 1]
        note(
            f"{path or STANDARD_INPUT}: read the texts below the header {name!r} on line "
            f"{number}. If that is a text too, give --no-header."
        )
    return Table(None, rows[start:])


def rows_above_texts(top: list[Row], layout: Layout) -> int:
    """How many rows a header and its title take. An empty line sets a title apart."""
    known = TEXT_NAMES | LABEL_NAMES | layout.given_names()
    for index, row in enumerate(top):
        if row.cells[0].casefold() in known:
            is_below_title = index == 1 and row.line > top[0].line + 1 + top[0].cells[0].count("\n")
            if index == 0 or is_below_title or layout.header:
                return index + 1
            raise InputError(
                f"line {row.line}, {row.cells[0]!r}, could be a text, or a header below a title. "
                f"{HEADER_CURE}"
            )
    return 0


def texts_of(table: Table, first: int | None, second: int | None) -> list[Text]:
    columns = [index for index in (first, second) if index is not None]
    texts: list[Text] = []
    for row in table.rows:
        cells = [row.cells[index] for index in columns]
        if not all(map(str.strip, cells)):
            raise InputError(f"{table.place(row)} has no text. Fill it in or delete it.")
        texts.append(cells[0] if second is None else (cells[0], cells[1]))
    return texts


def to_examples(table: Table, roles: dict[str, int | None]) -> list[Example]:
    column = roles["label"]
    assert column is not None
    texts, examples = texts_of(table, roles["text"], roles["second text"]), []
    for row, text in zip(table.rows, texts, strict=True):
        spelling = row.cells[column].strip()
        if len(spelling) > MOST_LABEL_CHARACTERS:
            raise InputError(
                f"{table.place(row)} has a label of {len(spelling):,} characters, and the limit "
                f"is {MOST_LABEL_CHARACTERS:,}. Shorten it, or check --label-column."
            )
        if (label := tidy_label(spelling)) in MISSING_LABELS:
            raise InputError(f"{table.place(row)} has no label. Fill it in or delete it.")
        examples.append(Example(text, label, spelling))
    if (count := len({example.label for example in examples})) > MOST_LABELS:
        raise InputError(
            f"column {table.title(column)} has {count:,} labels, and the limit is "
            f"{MOST_LABELS:,}. Merge the rare ones, or check --label-column."
        )
    return examples


def refuse_texts_as_labels(table: Table, examples: list[Example]) -> None:
    """A first text such as "Target" passes for the name of the labels, but labels repeat."""
    labels = {example.label for example in examples}
    names = [name for name in table.names or () if name in USUAL_NAMES]
    if len(names) == 1 and 2 < len(labels) == len(examples) and not all(map(is_integer, labels)):
        raise InputError(
            f"line {table.header_line} has the column name {names[0]!r}, but then no label would "
            f"be on two rows. {HEADER_CURE}"
        )


def begins_with_header(examples: list[Example]) -> bool:
    """Whether a first row that has none of the usual column names is a header all the same."""
    first, *others = (example.label for example in examples)
    if first in others or is_integer(first):
        return False
    if all(map(is_integer, others)) and len(first_of(examples[0].text).split()) <= 2:
        return True
    raise InputError(f"the first row's label, {first!r}, is on no other row. {HEADER_CURE}")


def refuse_stray_labels(table: Table, examples: list[Example]) -> None:
    """Catch what would pass for a class of its own: a word among numbers, or a row of totals."""
    counts = Counter(example.label for example in examples)
    words = [label for label in counts.elements() if not is_integer(label)]
    for row, (text, label, _) in zip(table.rows, examples, strict=True):
        is_only_word = words == [label] and len(counts) > 2
        if is_only_word or (counts[label] == 1 and first_of(text).casefold() in ("total", "sum")):
            raise InputError(
                f"{table.place(row)} has the odd label {label!r}. Correct or delete it."
            )


def first_of(text: Text) -> str:
    return text if isinstance(text, str) else text[0]


def is_integer(label: str) -> bool:
    return label.removeprefix("-").isdecimal()


def tidy_label(label: str) -> str:
    """One spelling for "Good." and "good", and for "1" and "1.0"."""
    label = unicodedata.normalize("NFKC", label).strip().removesuffix(".") or label
    whole = re.fullmatch(r"([-+]?\d+)([.,]0{1,2}|\.0+)?([eE]\+?0+)?", label)
    return str(int(whole[1])) if whole else " ".join(label.casefold().split())
