import csv
import io
import json

import numpy as np
import pytest

from torch_slba.text.dialogues import read_dialogues
from torch_slba.text.errors import InputError
from torch_slba.text.source import Layout

ROWS = [("Add\n\n1, 2", "3"), ('Say "hi"', "Hi,\nyou")]
PLAIN = [{"prompt": prompt, "completion": answer} for prompt, answer in ROWS]
INSTRUCTIONS = [
    {"instruction": "Add", "input": "1, 2", "output": 3},
    {"instruction": 'Say "hi"', "output": "Hi,\nyou"},
]


def said(role, content, **more):
    return {"role": role, "content": content, **more}


CHATS = [{"messages": [said("user", prompt), said("assistant", answer)]} for prompt, answer in ROWS]


def as_lines(records):
    return "\n".join(map(json.dumps, records))


def as_table(records, separator=","):
    writer = csv.DictWriter(file := io.StringIO(), list(records[0]), delimiter=separator)
    writer.writeheader()
    writer.writerows(records)
    return file.getvalue()


def read(tmp_path, content, **layout):
    (tmp_path / "data").write_bytes(content.encode())
    return read_dialogues(tmp_path / "data", Layout(**layout))


def exchanges(dialogues):
    """For each answer, the texts before it and its own."""
    return [
        tuple(message.content for message in dialogue.messages[: index + 1])
        for dialogue in dialogues
        for index in dialogue.answers
    ]


SHAPES = {
    "prompts": as_lines(PLAIN),
    "prompts in csv": as_table(PLAIN),
    "prompts under a key": json.dumps({"version": 1, "data": PLAIN}),
    "instructions": json.dumps(INSTRUCTIONS, indent=4),
    "instructions in tsv": as_table(INSTRUCTIONS, "\t"),
    "input and output": as_lines({"input": p, "output": a} for p, a in ROWS),
    "messages": as_lines(CHATS),
    "messages in csv": as_table([{"id": 1, "messages": json.dumps(c["messages"])} for c in CHATS]),
    "messages alone in csv": as_table([{"messages": json.dumps(c["messages"])} for c in CHATS]),
    "messages in parts": as_lines(
        {"messages": [said("user", [{"type": "text", "text": p}]), said("assistant", a)]}
        for p, a in ROWS
    ),
    "from and value": as_lines(
        {"conversations": [{"from": "human", "value": p}, {"from": "gpt", "value": a}]}
        for p, a in ROWS
    ),
    "prompts of messages": as_lines(
        {"prompt": [said("user", p)], "completion": [said("assistant", a)]} for p, a in ROWS
    ),
    "prompts with a role and a history": json.dumps(
        [r | {"role": "user", "history": "none"} for r in PLAIN]
    ),
    "bare lists": as_lines(chat["messages"] for chat in CHATS),
    "a list of bare lists": json.dumps([chat["messages"] for chat in CHATS], indent=1),
    "parts with values": as_lines(
        [said("user", [{"type": "text", "value": p}], loss_weight=0.0), said("assistant", a)]
        for p, a in ROWS
    ),
    "lists as pandas prints them": as_table(
        [{"prompt": [said("user", p)], "completion": [said("assistant", a)]} for p, a in ROWS]
    ),
    "lists as numpy prints them": as_table([{"messages": np.array(c["messages"])} for c in CHATS]),
    "messages with null keys": as_lines(
        [said("user", p, tool_calls=None), said("assistant", a, weight=None)] for p, a in ROWS
    ),
    "an instruction, then messages": as_lines([INSTRUCTIONS[0], CHATS[1]]),
    "a bare list, then a prompt": as_lines([CHATS[0]["messages"], PLAIN[1]]),
    "an instruction, then a prompt": as_lines([INSTRUCTIONS[0], PLAIN[1]]),
}


@pytest.mark.parametrize("shape", SHAPES)
def test_every_shape_reads_alike(tmp_path, shape):
    assert exchanges(dialogues := read(tmp_path, SHAPES[shape])) == ROWS
    assert [message.role for message in dialogues[1].messages] == ["user", "assistant"]


def test_each_answer_of_a_conversation_is_learnt_unless_its_weight_is_zero(tmp_path):
    messages = [said("system", "s"), said("user", "a"), said("assistant", "b")]
    messages += [said("user", "c"), said("assistant", "d", weight=0)]
    messages += [said("user", "e"), said("assistant", " f\n"), said("user", "g")]
    taught = exchanges(read(tmp_path, as_lines([{"messages": messages}])))
    assert list(map("".join, taught)) == ["sab", "sabcde f\n"]


@pytest.mark.parametrize("write", [as_lines, as_table])
def test_alpacas_history_comes_before_its_instruction(tmp_path, write):
    rows = [{"instruction": "c", "output": "d", "history": turns} for turns in ([["a", "b"]], [])]
    assert list(map("".join, exchanges(read(tmp_path, write(rows))))) == ["ab", "abcd", "cd"]


@pytest.mark.parametrize("write", [as_lines, as_table])
@pytest.mark.parametrize(
    ("name", "good", "bad"),
    [("label", True, False), ("kto_tag", 1, 0), ("weight", 0.5, 0), ("rating", "good", "Bad")],
)
def test_bad_and_empty_answers_are_left_out_and_counted(tmp_path, capsys, write, name, good, bad):
    rows = [row | {name: good} for row in [*PLAIN, {"prompt": "a", "completion": " "}]]
    rows += [{"prompt": "a", "completion": "Go away.", name: bad}] * 2
    assert exchanges(read(tmp_path, write(rows))) == ROWS
    printed = capsys.readouterr().err
    assert "left out 1 empty" in printed and f"2 rows that {name!r} marks as bad" in printed


def test_an_answer_that_is_json_or_a_label_stays_as_it_is(tmp_path):
    answers = ['[{"role": "chef", "name": "Ann"}]', "[1, 2]", "false"]
    content = as_table([{"prompt": "a", "label": answer} for answer in answers])
    assert exchanges(read(tmp_path, content, answer_column="label")) == [("a", a) for a in answers]


@pytest.mark.parametrize("spelling", ["openai", "transformers", "function_call", "sharegpt"])
def test_a_tool_call_keeps_its_keys_and_numbers(tmp_path, spelling):
    call = {"name": "getRain", "arguments": {"cityName": "Oslo", "Days": 3, "least": 0.5}}
    as_text = call | {"arguments": json.dumps(call["arguments"])}
    answer = {
        "openai": said("assistant", None, tool_calls=[{"type": "function", "function": as_text}]),
        "transformers": said("assistant", "", tool_calls=[{"function": call}]),
        "function_call": said("assistant", None, function_call=as_text),
        "sharegpt": {"from": "function_call", "value": json.dumps(call)},
    }[spelling]
    row = {"messages": [said("user", "a"), answer], "tools": [{"name": "getRain"}]}
    (dialogue,) = read(tmp_path, as_lines([row]))
    assert dialogue.messages[1].fields == {"tool_calls": [{"type": "function", "function": call}]}
    assert (dialogue.answers, dialogue.tools) == ([1], row["tools"])


def test_every_broken_line_of_json_is_named(tmp_path):
    lines = [json.dumps(PLAIN[0]), '{"prompt": "a', json.dumps(PLAIN[1]), "{oops}", '{"a": }']
    with pytest.raises(InputError, match=r"starts on line 2 breaks.*lines 4, 5 too"):
        read(tmp_path, "\n".join(lines))


def test_other_columns_are_named_by_the_user(tmp_path):
    content, expected = "facts,story\na,b\nc,d\n", [("a", "b"), ("c", "d")]
    with pytest.raises(InputError, match="--prompt-column and --answer-column"):
        read(tmp_path, content)
    with pytest.raises(InputError, match="--header or --no-header"):
        read(tmp_path, content, prompt_column="1", answer_column="2")
    assert (
        exchanges(read(tmp_path, content, prompt_column="facts", answer_column="story")) == expected
    )


@pytest.mark.parametrize(
    ("records", "message"),
    [
        ([{"prompt": "a", "completion": ""}], "no answer is left"),
        ([{"completion": "a"}] * 3 + [*PLAIN, {"completion": "a"}], "each of lines 1-3, 6 has no"),
        ([{"completion": "a"}, [said("robot", "a")], *PLAIN], "1 has no prompt.*\\nline 2 has the"),
        ([row | {"label": i} for i, row in enumerate(PLAIN)], "could mark bad answers"),
        ([{"prompt": "[{'role': 'user', 'con", "answer": "a"}], "no list of messages"),
        ([PLAIN[0] | {"history": ["a", "b"]}], "history of another form"),
        ([*PLAIN, {"completion": "a"}], "line 3 has no prompt"),
        ([PLAIN[0] | {"response": "b"}], "Choose with --answer-column"),
        ([{"prompt": "a", "chosen": "b"}], "found no answer.*--answer-column"),
        ([{"prompt": "a", "answer": ["b", "c"]}], "line 1 has a list"),
        ([*CHATS, {"messages": "hello"}], "line 3 has no list of messages"),
        ([{"messages": [said("user", "a")]}], "no prompt that is followed by an answer"),
        ([{"messages": [said("robot", "a")]}], "the role 'robot'"),
        ([{"messages": [said("user", [{"type": "image"}])]}], "not text"),
        ([{"messages": [said("assistant", None, tool_calls=[{}])]}], "broken tool call"),
    ],
)
def test_a_faulty_file_names_the_cause(tmp_path, records, message):
    with pytest.raises(InputError, match=message):
        read(tmp_path, as_lines(records))
