"""What `teach` makes of a chat: under each template, within a length, and which are held out."""

import json
from contextlib import suppress
from importlib.util import find_spec
from pathlib import Path

import pytest
from architectures import byte_tokenizer
from rotations.rotation_cases import tiny_llama

from torch_slba.text.dialogues import read_dialogues
from torch_slba.text.errors import InputError
from torch_slba.text.lessons import hold_out, to_lessons
from torch_slba.text.source import Layout
from torch_slba.text.speaker import Speaker

TEMPLATES = sorted(Path(find_spec("trl").origin).with_name("chat_templates").glob("*.jinja"))
SIMPLE = "{% for m in messages %}{{ m.role }}:{{ m.content }}</s>{% endfor %}{{ 'assistant:' * add_generation_prompt }}"  # noqa: E501
CALL = {"id": "abcdefghi", "function": {"name": "get_rain", "arguments": {"city": "Oslo"}}}


def chat(*texts):
    return [{"role": ("user", "assistant")[i % 2], "content": text} for i, text in enumerate(texts)]


@pytest.fixture(scope="module")
def model():
    model = tiny_llama()
    model.resize_token_embeddings(270, mean_resizing=False)
    model.config.max_position_embeddings = 10_000
    return model


@pytest.fixture
def lessons_of(model, tmp_path):
    def encode(rows, template=SIMPLE, limit=10_000):
        (tmp_path / "rows.jsonl").write_text("\n".join(map(json.dumps, rows)))
        dialogues = read_dialogues(tmp_path / "rows.jsonl", Layout())
        encode.tokenizer = byte_tokenizer(template, ["<think>", "</think>"])
        encode.dialogues = dialogues
        encode.rows = to_lessons(Speaker(model, encode.tokenizer), dialogues, "rows", limit)
        parts = [(t[:start], t[start:]) for row in encode.rows for t, start, *_ in row]
        return [tuple(map(encode.tokenizer.decode, pair)) for pair in parts]

    return encode


def has_closed_thoughts(prompt, taught):
    if prompt.rstrip().endswith("<think>"):
        return taught.count("</think>") == 1 and "<think>" not in taught
    return taught.count("</think>") == taught.count("<think>")


@pytest.mark.parametrize("path", TEMPLATES, ids=lambda path: path.stem)
def test_every_template_of_trl_teaches_the_answer_where_generation_puts_it(
    lessons_of, capsys, path
):
    template, texts = path.read_text("utf-8"), ["Spell 10.", "ten", "And 7?", "sev en"]
    reasoned = chat("Spell 3.", "three")
    reasoned[1]["reasoning_content"] = "It follows two."
    inline = chat("Spell 4.", "<think>\nIt follows three.\n</think>\n\nfour")
    first, second, third, fourth = lessons_of([chat(*texts), reasoned, inline], template)

    def prompts_of(messages):
        for form in (
            messages,
            [m | {"content": [{"type": "text", "text": m["content"]}]} for m in messages],
        ):
            with suppress(Exception):
                yield lessons_of.tokenizer.apply_chat_template(
                    form, tokenize=False, add_generation_prompt=True
                )

    for (prompt, taught), count in ((first, 1), (second, 3)):
        assert prompt in prompts_of(chat(*texts[:count])) and texts[count - 1] in prompt
        assert texts[count] in taught.rpartition("</think>")[2] and texts[count - 1] not in taught
        assert taught.count("sev en") == (count == 3) and "assistant<" not in taught
    assert ("It follows two." in third[1]) != ("lose their reasoning" in capsys.readouterr().err)
    assert "three" in third[1] and "It follows three." in fourth[1] and "four" in fourth[1]
    assert all(has_closed_thoughts(*each) for each in (first, second, third, fourth))

    messages = chat("Rain?", "", "12 mm", "Yes.")
    messages[1]["tool_calls"] = [CALL]
    messages[2] |= {"role": "tool", "tool_call_id": CALL["id"], "name": "get_rain"}
    try:
        call, answer = lessons_of([messages], template)
    except InputError as error:
        assert "uses a tool, which the chat template of" in str(error)
    else:
        assert "get_rain" in call[1] and "Oslo" in call[1] and has_closed_thoughts(*call)
        assert "12 mm" in answer[0] and "Yes." in answer[1]


@pytest.mark.parametrize(
    ("template", "message"),
    [
        (SIMPLE.replace("m.content", "m.content if m.role == 'user'"), "an answer that the chat"),
        (SIMPLE.replace("m.content", "m.text"), "a prompt that the chat"),
    ],
)
def test_a_template_that_drops_a_text_is_refused(lessons_of, template, message):
    with pytest.raises(InputError, match=f"each of lines 1, 2 has {message} template"):
        lessons_of([chat("Spell 1.", "one")] * 2, template)


def test_a_long_chat_loses_its_oldest_turns_and_no_answer_in_linear_time(lessons_of, monkeypatch):
    sizes, encode = [], Speaker.encode
    monkeypatch.setattr(Speaker, "encode", lambda s, e: sizes.append(len(e.prompt)) or encode(s, e))
    texts = [f"{index:03}" for index in range(400)]
    lessons = lessons_of([[{"role": "system", "content": "S"}, *chat(*texts)]], limit=80)
    assert [taught for _, taught in lessons] == [f"{text}</s>" for text in texts[1::2]]
    assert lessons[-1][0] == (
        "system:S</s>user:394</s>assistant:395</s>user:396</s>assistant:397</s>user:398</s>assistant:"
    )
    assert len(sizes) <= len(texts) and max(sizes) <= 8


def test_a_long_run_of_tool_calls_keeps_its_question_and_its_latest_results(lessons_of):
    messages = chat("Rain?")
    for index in range(50):
        messages.append({"role": "assistant", "tool_calls": [CALL]})
        messages.append({"role": "tool", "content": f"{index} mm"})
    template = TEMPLATES[0].with_name("qwen2_5.jinja").read_text("utf-8")
    lessons = lessons_of([[*messages, {"role": "assistant", "content": "Yes."}]], template, 900)
    assert len(lessons) == 51 and "Yes." in lessons[-1][1]
    assert [text in lessons[-1][0] for text in ("Rain?", "49 mm", "40 mm")] == [True, True, False]


def test_a_long_question_loses_its_start_and_only_a_long_answer_is_cut(lessons_of, capsys):
    rows = [chat("x" * 100 + "end", "yes"), chat("why", "y" * 100)]
    assert lessons_of(rows, limit=40) == [
        (f"user:{'x' * 17}end</s>assistant:", "yes</s>"),
        ("user:why</s>assistant:", "y" * 21),
    ]
    printed = capsys.readouterr().err
    assert "1 are cut at 40" in printed and "1 lose their oldest context" in printed


SPLITS = {
    "alike openings": ([chat("Hi", "a", str(i), "b") for i in range(100)], 20, True),
    "small groups": ([chat(str(i % 50), str(i)) for i in range(100)], 10, True),
    "one large group": ([chat(str(max(i, 79)), str(i)) for i in range(100)], 10, True),
    "one prompt": ([chat("a", str(i)) for i in range(50)], 5, False),
    "one chat": ([chat(*map(str, range(60)))], 3, True),
    "many rows": ([chat(str(i), "a") for i in range(2100)], 200, True),
}


@pytest.mark.parametrize("case", SPLITS)
def test_a_tenth_is_held_out_and_shares_no_prompt_if_it_need_not(lessons_of, case):
    rows, count, is_apart = SPLITS[case]
    total = len(lessons_of(rows, None))
    training, held_out = hold_out(lessons_of.dialogues, lessons_of.rows, seed=0)
    assert (len(training), len(held_out)) == (total - count, count)
    last = [
        {repr(x.exchange.prompt) for x in part if x.exchange.prompt[-1].content != "Hi"}
        for part in (training, held_out)
    ]
    assert last[0].isdisjoint(last[1]) == is_apart
