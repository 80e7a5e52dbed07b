"""A chat's messages, from the ways in which files spell them to the one that templates take."""

import ast
import json
import re
from collections.abc import Mapping
from contextlib import suppress
from typing import Any, NamedTuple

from torch_slba.text.errors import InputError

ROLES = {
    "system": "system", "developer": "system", "user": "user", "human": "user",
    "assistant": "assistant", "gpt": "assistant", "model": "assistant",
    "function_call": "assistant",
    "tool": "tool", "function": "tool", "observation": "tool", "ipython": "tool",
}  # fmt: skip
REASONING = "reasoning_content"
#: Each family of templates reads one of these.
REASONING_KEYS = (REASONING, "reasoning", "thinking")
#: A message with one of these at 0 or false is context, and is not taught.
WEIGHT_KEYS = ("weight", "loss_weight", "train", "training")
_MESSAGE_LIST = re.compile(
    rf"""(?is)\s*\[\s*{{.*["'](role|from)["']\s*:\s*["']({"|".join(ROLES)})["']"""
)


class Message(NamedTuple):
    role: str
    content: str
    #: All else that the template may read, such as `reasoning_content` and `tool_calls`.
    fields: Mapping[str, Any] = {}
    is_taught: bool = True

    @property
    def is_empty(self) -> bool:
        return not (self.content.strip() or "tool_calls" in self.fields)


def parse_list(cell: str) -> list | None:
    """A list in JSON, or as pandas and NumPy print it in a CSV cell."""
    for parse in (json.loads, lambda text: ast.literal_eval(re.sub(r"}\n +{", "}, {", text))):
        with suppress(ValueError, TypeError, SyntaxError, RecursionError, MemoryError):
            return value if isinstance(value := parse(cell.strip()), list) else None
    return None


def holds_messages(cell: str) -> bool:
    """Whether a prompt or an answer is a list of messages, even one that was cut short."""
    return _MESSAGE_LIST.match(cell) is not None


def parse_messages(cell: str) -> list[Message]:
    entries = parse_list(cell)
    if entries is None or not all(isinstance(entry, dict) for entry in entries):
        raise InputError(
            'has no list of messages. Write it as [{"role": "user", "content": "Hi"}, ...].'
        )
    return [_to_message(_folded(entry)) for entry in entries]


def parse_history(cell: str) -> list[Message]:
    """Alpaca's earlier turns."""
    if holds_messages(cell):
        return parse_messages(cell)
    pairs = parse_list(cell) if cell.strip() else []
    if pairs is None or not all(isinstance(p, list | tuple) and len(p) == 2 for p in pairs):
        raise InputError('has a history of another form than [["prompt", "answer"], ...].')
    roles = ("user", "assistant")
    return [
        Message(r, _text_of(text)) for pair in pairs for r, text in zip(roles, pair, strict=True)
    ]


def _folded(entry: dict) -> dict[str, Any]:
    """Tables of messages give each the keys of all, with null where it has none."""
    return {str(k).strip().casefold(): v for k, v in entry.items() if v not in (None, [])}


def _role_of(fields: dict[str, Any]) -> str:
    return str(fields.get("role", fields.get("from"))).casefold()


def _to_message(fields: dict[str, Any]) -> Message:
    if (role := _role_of(fields)) not in ROLES:
        raise InputError(f"has the role {role!r}. Use 'system', 'user', 'assistant' or 'tool'.")
    content = fields.get("content", fields.get("value", ""))
    calls = fields.get("tool_calls", fields.get("function_call"))
    if role == "function_call":
        content, calls = "", content
    thoughts = [fields[key] for key in REASONING_KEYS if fields.get(key)][:1]
    texts: list[Any] = []
    for part in content if isinstance(content, list) else [content]:
        is_thought = isinstance(part, dict) and part.get("type") in REASONING_KEYS
        (thoughts if is_thought else texts).append(part)
    is_taught = all(
        str(fields.get(key)).lower() not in ("0", "0.0", "false") for key in WEIGHT_KEYS
    )
    read = ("role", "from", "content", "value", "function_call", "tool_calls")
    rest = {k: v for k, v in fields.items() if k not in (*read, *REASONING_KEYS, *WEIGHT_KEYS)}
    if thoughts:
        rest |= dict.fromkeys(REASONING_KEYS, "".join(map(_text_of, thoughts)))
    if calls:
        rest["tool_calls"] = _tool_calls(calls)
    return Message(ROLES[role], "".join(map(_text_of, texts)), rest, is_taught)


def _text_of(part: Any) -> str:
    if isinstance(part, dict):
        keys = ("text", "value", "content", *REASONING_KEYS)
        is_text = "text" in str(part.get("type", "text")) or part["type"] in REASONING_KEYS
        part = next((part[k] for k in keys if part.get(k) is not None), None) if is_text else None
    if not isinstance(part, str | int | float):
        raise InputError("has a message whose content is not text. Correct or delete it.")
    return str(part)


def _tool_calls(calls: Any) -> list[dict[str, Any]]:
    """As transformers takes them: each a function's name, and its arguments as an object."""

    def parsed(value: Any) -> Any:
        return json.loads(value or "{}") if isinstance(value, str) else value

    def to_call(call: dict[str, Any]) -> dict[str, Any]:
        own = call.get("function", call)
        function = {"name": own["name"], "arguments": parsed(own.get("arguments", {}))}
        return (call if "function" in call else {}) | {"type": "function", "function": function}

    try:
        calls = parsed(calls)
        return [to_call(call) for call in (calls if isinstance(calls, list) else [calls])]
    except (ValueError, LookupError, TypeError, AttributeError):
        raise InputError(
            'has a broken tool call. Write it as {"function": {"name": "f", "arguments": {...}}}.'
        ) from None
