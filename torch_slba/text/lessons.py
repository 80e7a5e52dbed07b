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
from torch_slba.text.messages import REASONING_KEYS
from torch_slba.text.models import require_known_tokens, token_limit
from torch_slba.text.speaker import Lesson, Speaker
from torch_slba.text.tokens import tokenize

_HELD_OUT_PARTS = 10
_MOST_HELD_OUT = 200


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
    limit, rows, lacks = token_limit(speaker.model, max_tokens), [], Counter[str]()
    cure = "Raise --max-tokens." if limit == max_tokens else "The model takes no more."
    with Faults(f"{name}: ") as faults:
        for dialogue in dialogues:
            with faults.of(*dialogue.place):
                rows.append(list(fitted_lessons(speaker, dialogue, limit, cure, lacks)))
    lessons = [lesson for row in rows for lesson in row]
    for lesson in lessons:
        answer = lesson.tokens[lesson.start :]
        if (unknown := speaker.tokenizer.unk_token_id) != speaker.tokenizer.eos_token_id:
            lacks["have characters that the tokenizer lacks, and that the model cannot write."] += (
                unknown in answer
            )
    for lack, count in (+lacks).items():
        note(f"warning: {name}: of {len(lessons):,} answers, {count:,} {lack}")
    require_known_tokens(speaker.model, [lesson.tokens for lesson in lessons])
    return rows


def fitted_lessons(
    speaker: Speaker, dialogue: Dialogue, limit: int, cure: str, lacks: Counter[str]
) -> Iterator[Lesson]:
    """Each answer after as many of the latest turns as fit. The window only moves forwards."""
    messages, tokenizer = dialogue.messages, speaker.tokenizer
    system = tuple(itertools.takewhile(lambda message: message.role == "system", messages))
    first = len(system)
    starts = [first, *(i for i, m in enumerate(messages) if m.role == "user" and i > first)]
    sizes = (len(tokenize(tokenizer, m.content, add_special_tokens=False)) for m in messages)
    # These lack the template's own tokens, so a window that they call too long is so.
    totals = [0, *itertools.accumulate(sizes)] if starts[1:] else []
    turn = 0
    for index in dialogue.answers:
        answer = messages[index]
        exchange = Exchange((), answer.content, dict(answer.fields), dialogue.tools)
        while True:
            is_last = turn + 1 == len(starts) or starts[turn + 1] > index
            if is_last or totals[index] - totals[starts[turn]] <= limit:
                context = tuple(messages[starts[turn] : index])
                lesson = speaker.encode(exchange._replace(prompt=system + context))
                if is_last or speaker.excess(lesson, limit) <= 0:
                    break
            turn += 1
        whole = lesson
        if system and speaker.excess(lesson, limit) > 0:
            lesson = speaker.encode(exchange._replace(prompt=context))
        lesson = with_short_prompt(speaker, lesson, limit)
        if not 0 < lesson.start < limit:
            raise InputError(f"has no room for its answer in {limit:,} tokens. {cure}")
        reasoning = answer.fields.get(REASONING_KEYS[0], "")
        lacks[
            f"lose their {REASONING_KEYS[0]}, for which the model's prompt has no place."
        ] += not holds(lesson.written, reasoning)
        end = limit if speaker.is_causal else lesson.start + limit
        lacks[f"are cut at {limit:,} tokens. {cure}"] += len(lesson.tokens) > end
        lacks[f"lose their oldest context, to fit in {limit:,} tokens. {cure}"] += (
            turn > 0 or lesson is not whole
        )
        speaker.stop_at(lesson.tokens[-1])
        yield lesson._replace(tokens=lesson.tokens[:end])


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
