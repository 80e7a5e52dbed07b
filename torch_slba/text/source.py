"""Opening a user's file, in any of the formats, as they say that it is laid out."""

import sys
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

from torch_slba.text.decoding import decode, normalized
from torch_slba.text.errors import InputError
from torch_slba.text.escaping import note
from torch_slba.text.header import split_header
from torch_slba.text.records import is_json, read_records
from torch_slba.text.table import Table, split_rows

STANDARD_INPUT = "standard input"


@dataclass(frozen=True)
class Layout:
    """What the user says of a file. A column is given by its name, or its number from 1."""

    encoding: str | None = None
    separator: str | None = None
    header: bool | None = None
    text_column: str | None = None
    label_column: str | None = None
    pair_column: str | None = None
    prompt_column: str | None = None
    answer_column: str | None = None
    quote: str | None = None

    def given_names(self) -> set[str]:
        given = (value for key, value in vars(self).items() if key.endswith("_column") and value)
        return {name.casefold() for name in given if not name.isdecimal()}


@contextmanager
def opened(path: Path | None, layout: Layout) -> Iterator[str]:
    """The content of a file or of standard input. An error inside the block gets its name."""
    name = path or STANDARD_INPUT
    try:
        yield decode(path.read_bytes() if path else sys.stdin.buffer.read(), layout.encoding)
    except OSError as error:
        raise InputError(f"{name}: {error.strerror}.") from None
    except InputError as error:
        raise InputError(f"{name}: {error}") from None


def read_table(content: str, path: Path | None, layout: Layout, usual: set[str]) -> Table:
    """A header is recognised by the `usual` names, and by those that the user gives."""
    if is_json(content, path) and not layout.separator:
        return read_records(content)
    rows = split_rows(normalized(content), layout.separator, layout.quote)
    return split_header(rows, layout.header, usual | layout.given_names())


def report_columns(
    path: Path | None, table: Table, roles: Iterable[tuple[str, int | None]]
) -> None:
    """Say which column plays which part, so that a wrong guess shows."""
    header = f" below the header on line {table.header_line}" if table.header_line else ""
    used = {i: role for role, i in roles if i is not None}
    parts = [f"the {role} from column {table.title(i)}" for i, role in used.items()]
    unused = [i for i, cells in enumerate(table.columns) if i not in used and any(cells)]
    rest = f" Left out: {', '.join(map(table.title, unused))}." if unused else ""
    count = f"{len(table.rows):,} rows{header}"
    note(f"{path or STANDARD_INPUT}: read {count}, with {' and '.join(parts)}.{rest}")
