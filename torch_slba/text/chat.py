"""An exchange as text: the prompt that generation is given, and what the model is to write next.

A template is a program, so what it takes is found by trying it, and what it gives is checked.
"""

import itertools
import json
import re
from collections.abc import Sequence
from contextlib import suppress
from functools import cached_property
from typing import Any

from torch_slba.text.dialogues import Exchange
from torch_slba.text.errors import InputError, explained
from torch_slba.text.messages import REASONING, REASONING_KEYS, Message

_QUESTION, _ANSWER = "QuestionMark7", "AnswerMark7"
_OPEN_THOUGHT = re.compile(r"<(think\w*|thought|reasoning)>\s*$")
_CURE = "Change the file's messages to suit it, or choose another --model."


class PlainFormat:
    """For a model with no chat template."""

    #: What follows a plain answer.
    closing = ""

    def prompt(self, exchange: Exchange) -> str:
        if uses_tools(exchange):
            raise InputError(f"uses a tool, and the model has no chat template for that. {_CURE}")
        return "\n".join(message.content for message in exchange.prompt)

    def continuation(self, prompt: str, exchange: Exchange) -> str:
        is_parted = prompt[-1:].isspace() or exchange.answer[0].isspace()
        return exchange.answer if is_parted else f"\n{exchange.answer}"


class ChatFormat:
    def __init__(self, tokenizer: Any) -> None:
        self._tokenizer = tokenizer
        self._name = f"the chat template of {tokenizer.name_or_path or 'the model'}"
        #: Whether a message's content must be a list of parts.
        self._in_parts = False
        try:
            self._in_parts = _QUESTION not in self._render([Message("user", _QUESTION)])
        except InputError:
            self._in_parts = True

    @property
    def closing(self) -> str:
        return self._ends[0]

    def prompt(self, exchange: Exchange) -> str:
        text = self._render(exchange.prompt, exchange.tools, is_open=True)
        asked = [message.content for message in exchange.prompt if message.role == "user"]
        if not all(holds(text, question) for question in asked[-1:]):
            raise InputError(f"has a prompt that {self._name} leaves out. {_CURE}")
        return text

    def continuation(self, prompt: str, exchange: Exchange) -> str:
        answer = Message("assistant", exchange.answer, exchange.fields)
        whole = self._render([*exchange.prompt, answer], exchange.tools)
        rest, thought = whole[len(prompt) :], _OPEN_THOUGHT.search(prompt)
        end = f"</{thought[1]}>" if thought else ""
        text = answer.content.strip().removeprefix(thought[0].strip() if thought else "")
        reasoning = answer.fields.get(REASONING, "")
        is_closed = not end or rest.count(end) == max(1, text.count(end))
        if not (whole.startswith(prompt) and is_closed and holds(rest, text)):
            # Many templates open a new answer otherwise than they record an old one.
            rest = self._record_of(exchange, text.strip())
            if end not in text:
                space = "\n" * prompt.endswith("\n")
                rest = f"{reasoning.strip()}{space}{end}{space * 2}{rest}"
        calls = [call["function"]["name"] for call in answer.fields.get("tool_calls", ())]
        if not all(holds(rest, part) for part in (text, *calls)):
            raise InputError(f"has an answer that {self._name} leaves out. {_CURE}")
        return rest.rstrip().removesuffix(self._ends[1])

    def _record_of(self, exchange: Exchange, text: str) -> str:
        """An answer's text and tool calls, and the end of its turn, with no reasoning."""
        fields = {k: v for k, v in exchange.fields.items() if k not in REASONING_KEYS}
        marked = self._render([*exchange.prompt, Message("assistant", _ANSWER)], exchange.tools)
        before, mark, after = marked.rpartition(_ANSWER)
        if "tool_calls" not in fields:
            return before[len(before.rstrip(" ")) :] + text + after if mark else ""
        whole = self._render([*exchange.prompt, Message("assistant", text, fields)], exchange.tools)
        return whole[len(before) :] if mark and whole.startswith(before) else ""

    @cached_property
    def _ends(self) -> tuple[str, str]:
        """The end of an answer, and the start of the next one if the template always adds that."""
        text = self._render([Message("user", _QUESTION), Message("assistant", _ANSWER)])
        between, _, after = text.rpartition(_QUESTION)[2].partition(_ANSWER)
        end, bracket, start = after.rstrip().partition(">")
        return (end + bracket, start) if between == after else (after.rstrip(), "")

    @cached_property
    def _tool_form(self) -> tuple[bool, bool]:
        """Whether a call's arguments must be a string, and whether its empty text must be None."""
        call = {"name": "NameMark7", "arguments": {"key": "ValueMark7"}}
        calls = [{"type": "function", "id": "call00001", "function": call}]
        sample = [
            Message("user", _QUESTION),
            Message("assistant", "", {"tool_calls": calls}),
            Message("tool", _ANSWER, {"tool_call_id": "call00001", "name": call["name"]}),
        ]
        for form in itertools.product((False, True), repeat=2):
            with suppress(InputError):
                text = self._apply([self._spelt(m, *form) for m in sample], None, True)
                if all(mark in text for mark in ("NameMark7", "ValueMark7", _ANSWER)):
                    return form[0], form[1]
        raise InputError(f"uses a tool, which {self._name} leaves out. {_CURE}")

    def _render(
        self, messages: Sequence[Message], tools: list | None = None, is_open: bool = False
    ) -> str:
        form = self._tool_form if any(map(is_of_tool, messages)) else ()
        return self._apply([self._spelt(m, *form) for m in messages], tools, is_open)

    def _apply(self, messages: list[dict], tools: list | None, is_open: bool) -> str:
        with explained(f"has a conversation that {self._name} refuses", _CURE):
            return self._tokenizer.apply_chat_template(
                messages, tools=tools, tokenize=False, add_generation_prompt=is_open
            )

    def _spelt(self, message: Message, as_string: bool = False, as_none: bool = False) -> dict:
        content = [{"type": "text", "text": message.content}] if self._in_parts else message.content
        spelt = {"role": message.role, "content": content, **message.fields}
        if "tool_calls" in spelt and as_none and not message.content:
            spelt["content"] = None
        if "tool_calls" in spelt and as_string:
            spelt["tool_calls"] = list(map(with_string_arguments, spelt["tool_calls"]))
        return spelt


def with_string_arguments(call: dict[str, Any]) -> dict[str, Any]:
    arguments = json.dumps(call["function"]["arguments"], ensure_ascii=False)
    return call | {"function": call["function"] | {"arguments": arguments}}


def is_of_tool(message: Message) -> bool:
    return message.role == "tool" or "tool_calls" in message.fields


def uses_tools(exchange: Exchange) -> bool:
    return "tool_calls" in exchange.fields or any(map(is_of_tool, exchange.prompt))


def holds(text: str, part: str) -> bool:
    """But for white space, which templates trim and add."""
    return "".join(part.split()) in "".join(text.split())
