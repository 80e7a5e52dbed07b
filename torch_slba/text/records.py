"""A JSON or JSON Lines file as a table, with a column for each key."""

import json
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from torch_slba.text.errors import Faults, InputError, places
from torch_slba.text.messages import REASONING_KEYS, WEIGHT_KEYS
from torch_slba.text.table import Nested, Row, Table

JSON_SUFFIXES = (".json", ".jsonl", ".ndjson")
_ROLE_KEYS = {"role", "from"}
_MESSAGE_KEYS = _ROLE_KEYS | {
    *("content", "value", "name", "tool_calls", "tool_call_id", "function_call"),
    *REASONING_KEYS,
    *WEIGHT_KEYS,
}
# Files that were joined can have a byte-order mark on any line.
_SPACE = re.compile(r"[\s\ufeff]*")


class _Number(float):
    """In a cell of its own, it stays as it is spelt."""

    def __init__(self, spelling: str) -> None:
        self.spelling = spelling


def is_json(content: str, path: Path | None) -> bool:
    is_named_so = path is not None and path.suffix.casefold() in JSON_SUFFIXES
    return is_named_so or re.match(r'\s*(\[\s*){0,2}\{\s*"[^"\n]*"\s*:', content) is not None


def read_records(content: str) -> Table:
    """Objects one after another, a list of them, or an object that holds only such a list."""
    values = list(_values(content))
    unit, whole = "line", values[0][1] if len(values) == 1 else None
    if isinstance(whole, dict):
        lists = [value for value in whole.values() if isinstance(value, list)]
        if len(lists) == 1 and all(isinstance(v, dict) or _is_chat(v) for v in lists[0]):
            whole = whole if any("role" in v for v in lists[0]) or _is_chat(lists[0]) else lists[0]
    if isinstance(whole, list) and not _is_chat(whole):
        unit, values = "record", list(enumerate(whole, 1))
    records = []
    with Faults() as faults:
        for number, value in values:
            with faults.of(unit, number):
                records.append((number, _record(value)))
    keys = list({key: None for _, record in records for key in record})
    if not keys:
        raise InputError("there are no records.")
    rows = [Row(number, [_cell(record.get(key)) for key in keys]) for number, record in records]
    return Table(keys, rows, unit=unit)


def _is_chat(value: Any) -> bool:
    """Whether it is a list of messages, and not of records that happen to have a role."""
    return _is_list_of_objects(value) and all(
        _ROLE_KEYS & (keys := {key.casefold() for key in each}) and keys <= _MESSAGE_KEYS
        for each in value or [{}]
    )


def _is_list_of_objects(value: Any) -> bool:
    return isinstance(value, list) and all(isinstance(each, dict) for each in value)


def _record(value: Any) -> dict[str, Any]:
    if isinstance(value, str) or (value and _is_list_of_objects(value)):
        return {"text" if isinstance(value, str) else "messages": value}
    if not isinstance(value, dict):
        raise InputError('is no object. Write it as {"name": "value"}.')
    return _object([(key.strip().casefold(), entry) for key, entry in value.items()])


def _values(content: str) -> Iterator[tuple[int, Any]]:
    """Each value at the top, with the line on which it starts."""
    # NaN, which pandas writes, is a missing value.
    decoder = json.JSONDecoder(
        parse_float=_Number, parse_constant=lambda _: None, object_pairs_hook=_object
    )
    line, counted, end = 1, 0, 0
    faults: dict[int, str] = {}
    while (space := _SPACE.match(content, end)) and (start := space.end()) < len(content):
        line, counted = line + content.count("\n", counted, start), start
        try:
            value, end = decoder.raw_decode(content, start)
        except (ValueError, RecursionError) as error:
            faults[line] = _fault(error)
            # In JSON Lines, the next value begins a line as this one did.
            end = content.find(f"\n{content[start]}", start) % (len(content) + 1)
        else:
            yield line, value
    if faults:
        first, *others = faults
        more = f" The JSON is broken on {places('line', others)} too." if others else ""
        raise InputError(f"the JSON that starts on line {first} {faults[first]}{more}")


def _fault(error: Exception) -> str:
    if isinstance(error, json.JSONDecodeError):
        place = f"line {error.lineno}, column {error.colno}"
        return f"breaks at {place} ({error.msg}). Correct or delete it."
    if isinstance(error, InputError):
        return str(error)
    return "is nested too deeply, or has an endless number. Correct or delete it."


def _object(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    record: dict[str, Any] = {}
    for key, value in pairs:
        if key in record:
            raise InputError(f"has the key {key!r} twice in one object. Rename or delete one.")
        record[key] = value
    return record


def _cell(value: Any) -> str:
    if isinstance(value, list | dict):
        return Nested(json.dumps(value, ensure_ascii=False))
    if isinstance(value, _Number):
        return value.spelling
    return value if isinstance(value, str) else "" if value is None else json.dumps(value)
