"""The rows of a CSV or TSV file, as people and spreadsheets save it."""

import codecs
import csv
import io
import re
import unicodedata
from collections import Counter
from typing import Any, NamedTuple

from torch_slba.text.errors import InputError

SEPARATORS = "\t,;|"
# UTF-32's little-endian mark begins with UTF-16's, so it comes first.
BYTE_ORDER_MARKS = [
    ((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE), "utf-32"),
    ((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE), "utf-16"),
    ((codecs.BOM_UTF8,), "utf-8"),
]


class Row(NamedTuple):
    line: int
    cells: list[str]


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
    return without_fence(unicodedata.normalize("NFC", re.sub(r"\r+\n?", "\n", text)))


def without_fence(text: str) -> str:
    """What a Markdown fence around the whole text holds, on the same line numbers."""
    fenced = re.fullmatch(r"(\s*)```\w* *(\n.*\n)```\s*", text, re.DOTALL)
    return text if fenced is None or "\n```" in fenced[2] else fenced[1] + fenced[2]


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
        for quoted in (True, False) if candidate == "\t" else (True,):
            try:
                tables.append(parse(text, candidate, quoted))
            except InputError as fault:
                faults += [fault] if candidate in text else []
    best = max(tables, key=lambda rows: common_width(rows)[1], default=[])
    if common_width(best)[1] < max(2, len(best) / 2):
        raise next(iter(faults), None) or InputError(
            "found no table of at least two columns and two lines. If its columns "
            "are not parted by tabs, commas, semicolons or bars, give --separator."
        )
    return best


def parse(text: str, separator: str, quoted: bool) -> list[Row]:
    quoting: Any = csv.QUOTE_MINIMAL if quoted else csv.QUOTE_NONE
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


def split_header(
    rows: list[Row], header: bool | None, known: set[str]
) -> tuple[list[str] | None, list[Row]]:
    """The column names, if there are any, and the rows below them, all of one width."""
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
        row.cells[:] = (row.cells + [""] * width)[:width]
    if not rows:
        raise InputError("there are no rows below the header.")
    return names, rows


def header_position(rows: list[Row], known: set[str]) -> int:
    """Where a header would be: below any title, and below captions that span its columns."""
    filled = [sum(map(bool, row.cells)) for row in rows]
    start = next((index for index, count in enumerate(filled) if count > 1), 0)
    if start + 1 < len(rows) and filled[start] < filled[start + 1]:
        first, second = ({cell.casefold() for cell in row.cells} for row in rows[start : start + 2])
        if len(known & second) > max(1, len(known & first)):
            return start + 1
    return start
