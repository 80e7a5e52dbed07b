"""Read texts and their labels from a CSV or TSV file, as people and spreadsheets save them.

What the file marks is detected. What it leaves ambiguous is an error that names the option to give.
To see how a file is read, without loading a model:

    python examples/labelled_text.py reviews.csv
"""

import argparse
import codecs
import csv
import io
import re
import sys
import unicodedata
from collections import Counter
from pathlib import Path
from typing import NamedTuple

SEPARATORS = "\t,;|"
TEXT_NAMES = {"text", "sentence", "review", "content", "document", "message", "comment", "tweet"}
LABEL_NAMES = {"label", "labels", "class", "category", "sentiment", "target"}
# UTF-32's little-endian mark begins with UTF-16's, so it comes first.
BYTE_ORDER_MARKS = [
    ((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE), "utf-32"),
    ((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE), "utf-16"),
    ((codecs.BOM_UTF8,), "utf-8"),
]
MISSING_LABELS = {"", "nan", "null", "n/a", "#n/a"}


class Example(NamedTuple):
    text: str
    label: str


class Row(NamedTuple):
    line: int
    cells: list[str]


class InputError(ValueError):
    """A fault in what the user gave, with its cure."""


def read_examples(
    path: str | Path,
    *,
    encoding: str | None = None,
    separator: str | None = None,
    header: bool | None = None,
    text_column: str | None = None,
    label_column: str | None = None,
) -> list[Example]:
    """The file's examples, in order. A column is given by its name, or its number from 1."""
    try:
        rows = split_rows(decode(Path(path).read_bytes(), encoding), separator)
        return to_examples(rows, header, text_column, label_column)
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}.") from None
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def decode(data: bytes, encoding: str | None) -> str:
    if data.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"\x1f\x8b", b"PAR1")):
        raise InputError("this is a workbook or an archive, not text. Save it as CSV in UTF-8.")
    marked = (name for marks, name in BYTE_ORDER_MARKS if data.startswith(marks))
    encoding = next(marked, encoding or "utf-8")
    try:
        text = data.decode(encoding)
    except LookupError:
        raise InputError(f"{encoding!r} is not a known encoding.") from None
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        raise InputError(
            f"line {line} is not {encoding}. Name the file's encoding with --encoding: "
            "cp1252 for Excel in western Europe and the Americas; elsewhere cp1251, gbk, cp932 "
            "or cp949; or utf-16-le."
        ) from None
    if "\0" in text:
        line = text.count("\n", 0, text.index("\0")) + 1
        raise InputError(
            f"line {line} has a zero byte. Delete it or, if the file is UTF-16, give "
            "--encoding utf-16-le (or -be)."
        )
    text = text.replace("\ufeff", "").replace("\xa0", " ").removesuffix("\x1a")
    return unicodedata.normalize("NFC", re.sub(r"\r+\n?", "\n", text))


def split_rows(text: str, separator: str | None) -> list[Row]:
    """The rows under the separator that gives the most of them one width."""
    if declared := re.match(r'"?sep=(.)"?\n', text):
        separator, text = separator or declared[1], text[declared.end() - 1 :]
    candidates = separator.replace("\\t", "\t") if separator else SEPARATORS
    if separator and len(candidates) != 1:
        raise InputError(f"--separator must be one character, not {separator!r}.")
    csv.field_size_limit(max(len(text), csv.field_size_limit()))
    tables, faults = [], []
    for candidate in candidates:
        # Many TSV files have no quoting: a quotation mark in them is only text.
        for quoting in (csv.QUOTE_MINIMAL, csv.QUOTE_NONE)[: 2 if candidate == "\t" else 1]:
            try:
                tables.append(parse(text, candidate, quoting))
            except InputError as fault:
                faults += [fault] if candidate in text else []
    best = max(tables, key=lambda rows: common_width(rows)[1], default=[])
    if common_width(best)[1] < max(2, len(best) / 2):
        raise next(iter(faults), None) or InputError(
            "found no table of a text and a label on each of at least two lines. If its columns "
            "are not parted by tabs, commas, semicolons or bars, give --separator."
        )
    return best


def parse(text: str, separator: str, quoting: int) -> list[Row]:
    reader = csv.reader(
        io.StringIO(text), delimiter=separator, quoting=quoting, strict=True, skipinitialspace=True
    )
    rows, line = [], 1
    try:
        for cells in reader:
            if any(cell.strip() for cell in cells):
                rows.append(Row(line, [cell.strip() for cell in cells]))
            line = reader.line_num + 1
    except csv.Error as error:
        raise InputError(
            f'line {line} has a stray quotation mark ({error}). Within quotes, write it as "".'
        ) from None
    return rows


def common_width(rows: list[Row]) -> tuple[int, int]:
    """The commonest number of cells above 1, and how many rows have it."""
    widths = Counter(len(row.cells) for row in rows if len(row.cells) > 1)
    return widths.most_common(1)[0] if widths else (0, 0)


def to_examples(
    rows: list[Row], header: bool | None, text_column: str | None, label_column: str | None
) -> list[Example]:
    given = {column.casefold() for column in (text_column, label_column) if column}
    known = TEXT_NAMES | LABEL_NAMES | {name for name in given if not name.isdigit()}
    width, _ = common_width(rows)
    names = None
    if header is not False:
        start = header_position(rows, known)
        first = [cell.casefold() for cell in rows[start].cells]
        below = {cell.casefold() for row in rows[start + 1 :] for cell in row.cells}
        if header or len(known.intersection(first)) > 1 or known.intersection(first) - below:
            names, width = first, len(first)
            rows = [row for row in rows[start + 1 :] if row.cells != rows[start].cells]
    for row in rows:
        if any(row.cells[width:]):
            raise InputError(
                f"line {row.line} has {len(row.cells)} cells, not {width}. Put a text that "
                "contains the separator in quotation marks."
            )
        row.cells.extend([""] * (width - len(row.cells)))
    if not rows:
        raise InputError("there are no rows below the header.")

    columns = [[row.cells[index] for row in rows] for index in range(width)]
    text_index = named_column(text_column, names, TEXT_NAMES, width)
    label_index = named_column(label_column, names, LABEL_NAMES, width)
    if text_index is None:
        text_index = guess_text_column(columns, label_index)
    if label_index is None:
        label_index = guess_label_column(columns, text_index)
    if text_index == label_index:
        raise InputError("the text and the label cannot be the same column.")

    examples = [Example(row.cells[text_index], tidy_label(row.cells[label_index])) for row in rows]
    for row, example in zip(rows, examples, strict=True):
        if not example.text or example.label in MISSING_LABELS:
            missing = "label" if example.text else "text"
            raise InputError(f"line {row.line} has no {missing}. Fill it in or delete the line.")
    if names is None and header is None and begins_with_header(examples):
        del rows[0], examples[0]
    refuse_stray_labels(rows, examples)
    return examples


def header_position(rows: list[Row], known: set[str]) -> int:
    """Where a header would be: below any title, and below captions that span its columns."""
    filled = [sum(map(bool, row.cells)) for row in rows]
    start = next((index for index, count in enumerate(filled) if count > 1), 0)
    if start + 1 < len(rows) and filled[start] < filled[start + 1]:
        first, second = ({cell.casefold() for cell in row.cells} for row in rows[start : start + 2])
        if len(known & second) > max(1, len(known & first)):
            return start + 1
    return start


def named_column(
    given: str | None, names: list[str] | None, usual: set[str], width: int
) -> int | None:
    if given is None:
        matches = [index for index, name in enumerate(names or []) if name in usual]
        if len(matches) > 1:
            raise InputError(
                f"the columns {[names[index] for index in matches]} could play the same part. "
                "Choose with --text-column and --label-column."
            )
        return matches[0] if matches else None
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
    for row, (text, label) in zip(rows, examples, strict=True):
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


def add_file_options(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("file layout (detected unless given)")
    group.add_argument("--encoding", help="such as cp1252")
    group.add_argument("--separator", help=r"one character, or \t")
    group.add_argument("--header", action=argparse.BooleanOptionalAction)
    group.add_argument("--text-column", help="a name, or a number from 1")
    group.add_argument("--label-column", help="a name, or a number from 1")


def read_with_options(path: str | Path, options: argparse.Namespace) -> list[Example]:
    layout = ("encoding", "separator", "header", "text_column", "label_column")
    return read_examples(path, **{name: getattr(options, name) for name in layout})


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description="Print a labelled file as it is read.")
    parser.add_argument("file")
    add_file_options(parser)
    options = parser.parse_args()
    sys.stdout.reconfigure(errors="backslashreplace")
    try:
        for example in read_with_options(options.file, options):
            print(f"{example.label}\t{example.text!r}")
    except InputError as error:
        sys.exit(f"error: {error}")
