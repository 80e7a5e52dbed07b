"""Full disks, damaged files, and texts that look like commands."""

import json
import os
import shutil
from pathlib import Path

import pytest
import torch
from safetensors.torch import load_file, save_file
from text.text_cases import contents, fail_after, files_limited_to, rows_of

from torch_slba import Search
from torch_slba.safe_writing import replacing_file
from torch_slba.text import checkpoint, tune
from torch_slba.text.command import main


@pytest.fixture(scope="module")
def finished(folders, tmp_path_factory):
    folder = tmp_path_factory.mktemp("finished")
    arguments = [folders / "data.csv", "--model", folders / "bert", "--output", folder]
    main(["tune", *map(str, arguments), "--evaluations", "1", "--head", "prompts"])
    return folder


@pytest.fixture
def tuned(finished, tuning):
    return Path(shutil.copytree(finished, "tuned"))


def test_a_full_disk_keeps_the_earlier_model_and_the_new_run(command, tuning, tuned, monkeypatch):
    before, save = contents(tuned), tune.Classifier.save

    def save_on_full_disk(*arguments):
        with files_limited_to(5000):
            save(*arguments)

    with monkeypatch.context() as patch, pytest.raises(SystemExit, match="Cannot write the model"):
        patch.setattr(tune.Classifier, "save", save_on_full_disk)
        command(*tuning, "--overwrite")
    assert set(os.listdir(tuned)) == {*before, "logs", checkpoint.NAME}
    assert before.items() <= contents(tuned).items()

    (tuned / "chat_template.jinja").write_text("from an earlier model")
    (tuned / "notes.txt").write_text("mine")
    assert "Resuming" in command(*tuning).out
    assert set(contents(tuned)) == {*before, "notes.txt"}


def test_what_a_killed_run_was_writing_is_removed(command, tuning, tuned):
    shutil.copytree(tuning[3], tuned / ".0badc0de.partial")
    (tuned / ".12345678.partial").write_text("half a checkpoint")
    (tuned / ".mine.partial").write_text("mine")
    command(*tuning, "--overwrite", "--evaluations", 1)
    assert [path.name for path in tuned.glob(".*")] == [".mine.partial"]


def test_a_checkpoint_that_does_not_fit_is_explained(command, tuning, tuned):
    before = contents(tuned)
    with pytest.raises(SystemExit, match=r"Cannot write .*unfinished_run"), files_limited_to(5000):
        command(*tuning, "--overwrite", "--evaluations", 1)
    assert contents(tuned) == before


def test_a_full_disk_keeps_the_earlier_labels(command, tuned):
    Path("labels.csv").write_text("old")
    with pytest.raises(SystemExit, match=r"Cannot write labels\.csv"), files_limited_to(500):
        command("label", tuned, "--output", "labels.csv", "--text", *["sun"] * 100)
    assert contents(".") == {"labels.csv": b"old"}


def test_a_full_disk_keeps_the_earlier_search(tmp_path):
    (tmp_path / "search").write_text("old")
    with pytest.raises(OSError, match="search'"), files_limited_to(50):
        Search([0.0]).save(tmp_path / "search")
    assert contents(tmp_path) == {"search": b"old"}


@pytest.mark.skipif(os.name != "posix", reason="needs links, modes and pipes")
def test_replacing_keeps_a_link_a_mode_and_a_pipe(tmp_path):
    file, link, pipe = (tmp_path / name for name in ("file", "link", "pipe"))
    file.touch(0o600)
    link.symlink_to(file)
    os.mkfifo(pipe)
    with replacing_file(link) as draft, replacing_file(pipe) as direct:
        draft.write_text("new")
    assert (file.read_text(), file.stat().st_mode & 0o777) == ("new", 0o600)
    assert link.is_symlink() and pipe.is_fifo() and direct == pipe


def described(**changes):
    def change(folder):
        path = folder / "classifier.json"
        path.write_text(json.dumps(json.loads(path.read_text()) | changes))

    return change


def reweighted(change):
    def rewrite(folder):
        path = folder / "model.safetensors"
        save_file(change({name: value.clone() for name, value in load_file(path).items()}), path)

    return rewrite


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda folder: os.truncate(folder / "model.safetensors", 5000), "Cannot load the model"),
        (lambda folder: (folder / "config.json").write_text("[]"), "Cannot load the model"),
        (lambda folder: (folder / "tokenizer.json").write_text("{}"), "Cannot load the model"),
        (lambda folder: [path.unlink() for path in folder.glob("tokenizer*")], "has no tokenizer"),
        (reweighted(lambda weights: dict(list(weights.items())[1:])), "lacks 1 of the weights"),
        (reweighted(lambda weights: {k: v / 0 for k, v in weights.items()}), "gives NaN"),
        (described(weight=[[1.0]]), "classifier.json is damaged"),
        (described(labels=["one"]), "classifier.json is damaged"),
        (described(max_tokens=None), "classifier.json is damaged"),
        (described(version=3), "Upgrade"),
    ],
)
def test_a_damaged_folder_gets_a_message(command, tuned, damage, message):
    damage(tuned)
    with pytest.raises(SystemExit, match=message):
        command("label", tuned, "--text", "sun")


def test_a_damaged_checkpoint_gets_a_message(command, tuning, monkeypatch):
    fail_after(100, KeyboardInterrupt, monkeypatch, tune, "batch_losses")
    with pytest.raises(SystemExit, match="130"):
        command(*tuning)
    path = Path("tuned", checkpoint.NAME)
    whole = path.read_bytes()
    weights = next(iter(torch.load(path)["parameters"].values())).numpy().tobytes()
    for content in (b"hello world", whole[:-100], whole.replace(weights, weights[::-1])):
        path.write_bytes(content)
        with pytest.raises(SystemExit, match="is damaged"):
            command(*tuning)


def test_a_negative_seed_gets_a_message(command, tuning, capsys):
    with pytest.raises(SystemExit):
        command(*tuning, "--seed", -1)
    assert "--seed: must be from 0" in capsys.readouterr().err


def test_texts_stay_text_in_csv_and_exact_in_json_lines(command, tuned):
    cells = {
        "=1+1": "'=1+1", " @SUM(1)": "' @SUM(1)", "-2+3": "'-2+3", "-1": "-1", "a;=1": "a;=1",
        "\x1b[2J\x9bsun\r": r"\x1b[2J\x9bsun\x0d",
        'e\u0301\xa0"a"\n\u2028': 'e\u0301\xa0"a"\n\u2028',
    }  # fmt: skip
    Path("new.jsonl").write_text("\n".join(json.dumps({"text": text}) for text in cells))
    printed = command("label", tuned, "new.jsonl").out
    assert [row["text"] for row in rows_of(printed)] == list(cells.values())
    assert '"a;=1"' in printed
    command("label", tuned, "new.jsonl", "--output", "labels.jsonl")
    lines = Path("labels.jsonl").read_text("utf-8").splitlines()
    assert [json.loads(line)["text"] for line in lines] == list(cells)
    assert not {"\x1b", "\x9b"} & set("".join(lines))


def test_no_control_character_of_a_file_reaches_the_terminal(command, tuning):
    Path("d.csv").write_text("text,label,\x1b[1m\n" + "sun\x1b,\x1b[2Ja,x\nrain,b\x07,x\n" * 5)
    Path("other.csv").write_text("text,label\nsun,\x1b[3J\nrain,c\n")
    short = ["tune", "d.csv", *tuning[2:], "--evaluations", 1]
    with pytest.raises(SystemExit, match="has labels that") as refusal:
        command(*short, "--held-out", "other.csv")
    printed = [*command("show", "d.csv"), *command(*short), *command("label", "tuned", "d.csv")]
    assert not {"\x1b", "\x07"} & set("".join([*printed, str(refusal.value)]))
