"""Prompts and answers from a user's file, in whichever shape each row has."""

from collections import Counter
from pathlib import Path
from typing import NamedTuple

from torch_slba.text.columns import find_column
from torch_slba.text.errors import Faults, InputError
from torch_slba.text.escaping import note
from torch_slba.text.header import HEADER_CURE
from torch_slba.text.messages import (
    Message,
    holds_messages,
    parse_history,
    parse_list,
    parse_messages,
)
from torch_slba.text.source import Layout, opened, read_table, report_columns
from torch_slba.text.table import Nested, Table, parse

#: The usual names of the columns that can play each part.
NAMES = {
    "system message": {"system", "system_prompt"},
    "tools": {"tools"},
    "messages": {"messages", "conversations", "conversation"},
    "history": {"history"},
    "prompt": {"prompt", "instruction", "question"},
    "input": {"input", "context"},
    "answer": {"completion", "output", "response", "answer", "target"},
}
USUAL_NAMES = set().union(*NAMES.values())
_MARK_NAMES = {"label", "kto_tag", "rating", "feedback", "weight"}
_GOOD = {"true", "good", "up", "thumbs_up", "thumbs up", "desirable", "👍"}
_BAD = {"false", "bad", "down", "thumbs_down", "thumbs down", "undesirable", "👎"}
_ZEROS, _ONES = {"0", "0.0"}, {"1", "1.0"}


class Exchange(NamedTuple):
    """An answer to learn, and what was said before it."""

    prompt: tuple[Message, ...]
    answer: str
    #: The answer's, as in `Message`.
    fields: dict = {}  # noqa: RUF012
    tools: list | None = None


class Dialogue(NamedTuple):
    """One row."""

    messages: list[Message]
    #: The positions of the messages to learn.
    answers: list[int]
    tools: list | None
    #: Such as ("line", 3).
    place: tuple[str, int]


def read_dialogues(path: Path, layout: Layout) -> list[Dialogue]:
    dialogues, left_out = [], Counter[str]()
    with opened(path, layout) as content, Faults() as faults:
        table = messages_alone(content) or read_table(content, path, layout, USUAL_NAMES)
        columns = choose_columns(table, layout)
        used: set[tuple[str, int]] = set()
        marks = marking_columns(table, columns)
        for row in table.rows:
            if any(row.cells[index].casefold() in _BAD | _ZEROS for index in marks):
                left_out[f"rows that {' or '.join(map(table.title, marks))} marks as bad"] += 1
                continue
            with faults.of(table.unit, row.line):
                own = filled_columns(table, row.cells, columns)
                used |= own.items()
                cells = {role: row.cells[index] for role, index in own.items()}
                dialogue, empty = to_dialogue(cells, (table.unit, row.line))
                dialogues += [dialogue] if dialogue.answers else []
                left_out["empty answers"] += empty
    order = list(NAMES).index
    roles = [*sorted(used, key=lambda pair: (order(pair[0]), pair)), *(("mark", i) for i in marks)]
    report_columns(path, table, roles)
    for kind, count in (+left_out).items():
        note(f"{path}: left out {count:,} {kind}.")
    if not dialogues:
        raise InputError(f"{path}: no answer is left to teach. Fill some in, or mark some as good.")
    return dialogues


def messages_alone(content: str) -> Table | None:
    """A spreadsheet with one column, which has no separator to detect."""
    name = content.lstrip().partition("\n")[0].strip('" ').casefold()
    if name not in NAMES["messages"]:
        return None
    header, *rows = parse(content, "\t", '"')
    return Table([name], rows, header.line) if rows else None


def choose_columns(table: Table, layout: Layout) -> dict[str, list[int]]:
    """The columns that may play each part. A row chooses among them by what it fills in."""
    if table.names is None and not (layout.prompt_column and layout.answer_column):
        raise InputError(
            "found no usual column names, such as 'prompt' and 'completion'. Give "
            "--prompt-column and --answer-column."
        )
    if table.names is None and layout.header is None:
        raise InputError(f"the first row has no usual column name. {HEADER_CURE}")
    given = {
        role: find_column(table, name, (), f"--{role}-column")
        for role, name in (("prompt", layout.prompt_column), ("answer", layout.answer_column))
        if name
    }
    if len(set(given.values())) < len(given):
        raise InputError("the prompt and the answer cannot be the same column.")
    free = [(i, name) for i, name in enumerate(table.names or []) if i not in given.values()]
    columns = {role: [i for i, name in free if name in names] for role, names in NAMES.items()}
    for role in ("history", "tools"):
        columns[role] = [i for i in columns[role] if any(c[:1] == "[" for c in table.columns[i])]
    if given:
        columns |= {"messages": []} | {role: [i] for role, i in given.items() if i is not None}
    found = {"answer": columns["answer"], "prompt": columns["prompt"] + columns["input"]}
    for role in found:
        if not (found[role] or columns["messages"]):
            raise InputError(f"found no {role} among {table.names}. Give --{role}-column.")
    return columns


def marking_columns(table: Table, columns: dict[str, list[int]]) -> list[int]:
    """Those that tell good answers from bad ones, as in a file of thumbs up and down."""
    taken, marks = {index for indices in columns.values() for index in indices}, []
    for index, name in enumerate(table.names or []):
        values = {cell.casefold() for cell in table.columns[index]} - {""}
        if index in taken or name not in _MARK_NAMES or not values & (_BAD | _ZEROS):
            continue
        if name in ("weight", "kto_tag") or values <= _GOOD | _BAD:
            marks.append(index)
        elif values <= _ZEROS | _ONES:
            raise InputError(
                f"the 0s in column {name!r} could mark bad answers, or be a class. Rename the "
                "column to 'weight' to leave those rows out, or to anything else to teach them."
            )
    return marks


def filled_columns(table: Table, cells: list[str], columns: dict[str, list[int]]) -> dict[str, int]:
    filled = {role: [i for i in indices if cells[i].strip()] for role, indices in columns.items()}
    if filled["messages"]:
        filled |= {"history": [], "prompt": [], "input": [], "answer": []}
    for role, indices in filled.items():
        if len({cells[index] for index in indices}) > 1:
            cure = f"Choose with --{role}-column" if role in ("prompt", "answer") else "Rename one"
            raise InputError(
                f"has its {role} in {' and in '.join(map(table.title, indices))}. {cure}."
            )
    return {role: indices[0] for role, indices in filled.items() if indices}


def to_dialogue(cells: dict[str, str], place: tuple[str, int]) -> tuple[Dialogue, int]:
    """The row's dialogue, and its number of empty answers."""
    if "messages" in cells:
        messages = parse_messages(cells["messages"])
    else:
        messages = parse_history(cells.get("history", ""))
        parts = [cells[role] for role in ("prompt", "input") if role in cells]
        prompt = [message for part in parts for message in to_messages(part, "user")]
        if not any(map(holds_messages, parts)):
            prompt = [Message("user", "\n\n".join(parts))]
        messages += [message._replace(is_taught=False) for message in prompt]
        messages += to_messages(cells.get("answer", ""), "assistant")
    if "system message" in cells:
        messages.insert(0, Message("system", cells["system message"]))
    tools = parse_list(cells["tools"]) if "tools" in cells else None
    # A greeting that opens a conversation answers nothing.
    asked = (i for i, m in enumerate(messages) if m.role == "user" and not m.is_empty)
    replies = range(next(asked, len(messages)), len(messages))
    answers = [i for i in replies if messages[i].role == "assistant"]
    if not answers:
        raise InputError("has no prompt that is followed by an answer. Add one or delete it.")
    taught = [i for i in answers if messages[i].is_taught]
    whole = [i for i in taught if not messages[i].is_empty]
    return Dialogue(messages, whole, tools or None, place), len(taught) - len(whole)


def to_messages(cell: str, role: str) -> list[Message]:
    if holds_messages(cell):
        return parse_messages(cell)
    if isinstance(cell, Nested) and cell != "[]":
        raise InputError(
            "has a list or an object as its prompt or answer. Write it as a text, or as a list "
            'such as [{"role": "user", "content": "Hi"}].'
        )
    return [Message(role, "" if isinstance(cell, Nested) else cell)]
