"""From the user's dialogues to tokenized lessons for `teach`, some of them held out."""

import itertools
import math
import random
from collections import Counter
from collections.abc import Iterator

from torch_slba.text.chat import holds
from torch_slba.text.dialogues import Dialogue, Exchange
from torch_slba.text.errors import Faults, InputError
from torch_slba.text.escaping import note
from torch_slba.text.messages import REASONING, Message
from torch_slba.text.models import require_known_tokens, token_limit
from torch_slba.text.speaker import Lesson, Speaker
from torch_slba.text.tokens import tokenize

_HELD_OUT_PARTS = 10
_MOST_HELD_OUT = 200
_NO_REASONING = f"lose their {REASONING}, for which the model's prompt has no place."
_UNKNOWN = "have characters that the tokenizer lacks, and that the model cannot write."


def hold_out(
    dialogues: list[Dialogue], rows: list[list[Lesson]], seed: int
) -> tuple[list[Lesson], list[Lesson]]:
    """The lessons to train on, and a tenth to hold out.

    Rows with one prompt stay together, or the held-out loss would flatter. Only if that leaves too
    few are rows taken singly, and then the answers of a row.
    """
    groups: dict[str, list[list[Lesson]]] = {}
    for dialogue, row in zip(dialogues, rows, strict=True):
        asked = [
            m.content for m in dialogue.messages[: dialogue.answers[-1]] if m.role != "assistant"
        ]
        groups.setdefault(repr(asked), []).append(row)
    shuffled = random.Random(seed).sample(list(groups.values()), len(groups))
    rows = [row for group in shuffled for row in group]
    lessons = [lesson for row in rows for lesson in row]
    if len(lessons) < 2:
        raise InputError("There is one answer, so none can be held out. Give --held-out.")
    wanted = min(math.ceil(len(lessons) / _HELD_OUT_PARTS), _MOST_HELD_OUT)
    held_out: dict[int, Lesson] = {}
    whole_groups = [list(itertools.chain(*group)) for group in shuffled]
    for parts in (whole_groups, rows, [[lesson] for lesson in lessons]):
        for part in reversed(parts):
            if len(held_out) + len(part) <= wanted:
                held_out |= {id(lesson): lesson for lesson in part}
        if wanted - len(held_out) <= wanted // _HELD_OUT_PARTS:
            break
    return [lesson for lesson in lessons if id(lesson) not in held_out], list(held_out.values())


def to_lessons(
    speaker: Speaker, dialogues: list[Dialogue], name: str, max_tokens: int
) -> list[list[Lesson]]:
    """A lesson for every answer of each dialogue. The user is told of all that one lacks."""
    limit, tokenizer = token_limit(speaker.model, max_tokens), speaker.tokenizer
    cure = "Raise --max-tokens." if limit == max_tokens else "The model takes no more."
    unknown = {tokenizer.unk_token_id} - {tokenizer.eos_token_id}
    rows: list[list[Lesson]] = [[] for _ in dialogues]
    counts = Counter[str]()
    with Faults(f"{name}: ") as faults:
        for dialogue, row in zip(dialogues, rows, strict=True):
            with faults.of(*dialogue.place):
                for lesson, is_shortened in fitted_lessons(speaker, dialogue, limit):
                    tokens, start, exchange, written = lesson
                    if not 0 < start < limit:
                        raise InputError(f"has no room for its answer in {limit:,} tokens. {cure}")
                    end = limit if speaker.is_causal else start + limit
                    row.append(lesson._replace(tokens=tokens[:end]))
                    speaker.stop_at(tokens[-1])
                    lacks = {
                        f"are cut at {limit:,} tokens. {cure}": len(tokens) > end,
                        f"lose their oldest context at {limit:,} tokens. {cure}": is_shortened,
                        _NO_REASONING: not holds(written, exchange.fields.get(REASONING, "")),
                        _UNKNOWN: not unknown.isdisjoint(tokens[start:]),
                    }
                    counts.update(filter(lacks.__getitem__, lacks))
    for lack, count in counts.items():
        note(f"warning: {name}: of {sum(map(len, rows)):,} answers, {count:,} {lack}")
    require_known_tokens(speaker.model, [lesson.tokens for row in rows for lesson in row])
    return rows


def fitted_lessons(
    speaker: Speaker, dialogue: Dialogue, limit: int
) -> Iterator[tuple[Lesson, bool]]:
    """Each answer after as many of the latest turns as fit, and whether any context was dropped.

    The window only moves forwards, so the time is linear in the turns.
    """
    messages, tokenizer = dialogue.messages, speaker.tokenizer
    system = tuple(itertools.takewhile(lambda message: message.role == "system", messages))
    # A window opens with a question, or with a later round of the tools that a question set off.
    windows: list[tuple[tuple[Message, ...], int]] = [((), len(system))]
    for index, (before, message) in enumerate(itertools.pairwise(messages), 1):
        if message.role == "user" and index > len(system):
            windows.append(((), index))
        elif before.role == "tool" and message.role == "assistant":
            question, start = windows[-1]
            windows.append((question or (messages[start],), index))
    sizes = (len(tokenize(tokenizer, m.content, add_special_tokens=False)) for m in messages)
    # These lack the template's own tokens, so a window that they call too long is so.
    totals = [0, *itertools.accumulate(sizes)] if windows[1:] else []
    turn = 0
    for index in dialogue.answers:
        answer = messages[index]
        exchange = Exchange((), answer.content, dict(answer.fields), dialogue.tools)
        while True:
            question, start = windows[turn]
            is_last = turn + 1 == len(windows) or windows[turn + 1][1] >= index
            if is_last or totals[index] - totals[start] <= limit:
                context = (*question, *messages[start:index])
                whole = lesson = speaker.encode(exchange._replace(prompt=system + context))
                if is_last or speaker.excess(lesson, limit) <= 0:
                    break
            turn += 1
        if system and speaker.excess(lesson, limit) > 0:
            lesson = speaker.encode(exchange._replace(prompt=context))
        lesson = with_short_prompt(speaker, lesson, limit)
        yield lesson, turn > 0 or lesson is not whole


def with_short_prompt(speaker: Speaker, lesson: Lesson, limit: int) -> Lesson:
    """Cut the start of the prompt's longest text, until the answer fits or has half of the room."""
    tokenizer = speaker.tokenizer
    while (excess := min(speaker.excess(lesson, limit), lesson.start - limit // 2)) > 0:
        prompt = list(lesson.exchange.prompt)
        longest = max(range(len(prompt)), key=lambda index: len(prompt[index].content))
        text = prompt[longest].content
        tokens = tokenize(tokenizer, text, add_special_tokens=False)
        shorter = tokenizer.decode(tokens[min(excess, len(tokens) - 1) :]).strip()
        if not 0 < len(shorter) < len(text):
            break
        prompt[longest] = prompt[longest]._replace(content=shorter)
        lesson = speaker.encode(lesson.exchange._replace(prompt=tuple(prompt)))
    return lesson
