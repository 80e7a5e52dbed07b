import csv
import io
import json
import math
import shutil
import sys
import tomllib
from importlib.metadata import EntryPoint
from pathlib import Path

import pytest
import torch
from safetensors.torch import load_file
from text.text_cases import contents, curve, fail_after, plant_unfinished_run, rows_of
from transformers import AutoModel, AutoTokenizer, pipeline

from torch_slba.text import checkpoint, tune
from torch_slba.text.command import main
from torch_slba.text.models import choose_device


def test_the_console_command_is_declared():
    project = tomllib.loads((Path(__file__).parents[2] / "pyproject.toml").read_text("utf-8"))
    assert EntryPoint("", project["project"]["scripts"]["torch-slba"], "").load() is main


def test_tune_learns_and_label_agrees_with_its_figures(command, tuning, folders, kind):
    data = folders / "data.csv"
    printed = command(*tuning, "--model", folders / kind, "--evaluations", 70, "--held-out", data)
    (row,) = [line for line in printed.out.splitlines() if line.startswith(f"| {data}")]
    *_, loss_before, loss_after, _, accuracy, _ = row.split("|")
    assert "pipeline(" in printed.out.splitlines()[-1]
    assert float(loss_after) < float(loss_before) / 2
    assert "100%" in printed.err and "did not lower" not in printed.err
    assert len(curve("tuned", "loss/by_step")) > 30
    first, *between, last = curve("tuned", "held_out/loss")
    best = min(point.value for point in (*between, last))
    assert [first.value, best] == pytest.approx([float(loss_before), float(loss_after)], abs=0.01)
    # Only an encoder's table is of an exported head, and its curve of the trained one.
    if kind == "causal":
        assert [f"{first.value:.3f}", f"{best:.3f}"] == (loss_before + loss_after).split()
    assert len(between) >= 9

    command("label", "tuned", data, "--text-column", 1, "--output", "labels.csv")
    rows = rows_of(Path("labels.csv").read_text())
    truth = list(csv.reader(io.StringIO(data.read_text())))
    assert [row["text"] for row in rows] == [text.strip() for text, _ in truth]
    right = sum(row["label"] == label for row, (_, label) in zip(rows, truth, strict=True))
    assert f"{right / len(truth):.1%}" == accuracy.strip()
    assert right > 0.9 * len(truth)


@torch.no_grad()
def test_a_head_of_prompts_is_in_the_description(command, tuning, folders, monkeypatch):
    command(*tuning, "--head", "prompts")
    assert "torch-slba label" in pipeline("text-classification", "tuned")("sun")[0]["label"]
    model, tokenizer = AutoModel.from_pretrained("tuned"), AutoTokenizer.from_pretrained("tuned")
    head = json.loads(Path("tuned/classifier.json").read_text())
    mean = model(**tokenizer("sun day", return_tensors="pt"))[0].mean(1)[0]
    logits = torch.tensor(head["weight"]) @ (mean / mean.norm()) + torch.tensor(head["bias"])
    chance, index = logits.softmax(0).max(0)

    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(b"sun day\n")))
    for source in ([], ["--text", "sun day"]):
        (row,) = rows_of(command("label", "tuned", *source).out)
        assert row["label"] == head["labels"][index]
        assert float(row["probability"]) == pytest.approx(chance.item(), abs=6e-4)

    base = load_file(folders / "encoder/model.safetensors")
    changed = {name for name, value in model.state_dict().items() if not value.equal(base[name])}
    assert {name.rpartition(".")[0] for name in changed} == {
        f"encoder.layer.{depth}.{part}.dense"
        for depth in range(3)
        for part in ("attention.output", "output")
    }


@pytest.mark.parametrize("killed", [False, True])
def test_an_interrupted_run_ends_exactly_as_a_whole_one(command, tuning, monkeypatch, killed):
    command(*tuning, "--output", "whole")
    if killed:
        # Keep what the disk held at the moment of the failure, as after SIGKILL.
        monkeypatch.setattr(checkpoint, "SECONDS_BETWEEN_SAVES", 0)
        save, copies = checkpoint.Checkpoint.save, []
        monkeypatch.setattr(
            checkpoint.Checkpoint,
            "save",
            lambda self: (save(self), copies.append(self.path.read_bytes())),
        )
    fail_after(150, KeyboardInterrupt, monkeypatch, tune, "batch_losses")
    with pytest.raises(SystemExit, match="130"):
        command(*tuning, "--overwrite")
    if killed:
        Path("tuned", checkpoint.NAME).write_bytes(copies[1])
    assert "Resuming after" in command(*tuning, "--overwrite").out
    assert contents("tuned") == contents("whole")
    assert len(list(Path("tuned/logs").iterdir())) == 1


def test_nothing_in_the_folder_is_replaced_unasked(command, tuning, monkeypatch):
    def refused(message, *arguments):
        before = contents("tuned")
        with pytest.raises(SystemExit, match=message):
            command(*arguments)
        assert contents("tuned") == before

    fail_after(100, MemoryError, monkeypatch, tune, "batch_losses")
    with pytest.raises(MemoryError):
        command(*tuning)
    refused("a run with other --seed, training texts", *tuning, "--seed", 1)
    refused("finishes when it is run again", "label", "tuned", "--text", "sun")
    Path("tuned", checkpoint.NAME).write_bytes(b"PK")
    refused("damaged.* Give --overwrite", *tuning)
    assert "Resuming" not in command(*tuning, "--overwrite").out
    refused("holds a model already", *tuning)
    refused("is the model to tune", *tuning, "--model", "tuned", "--overwrite")
    refused("is a file", *tuning, "--output", "tuned/config.json")
    shutil.copy(tuning[1], "tuned/new.csv")
    refused("overwrite the texts", "label", "tuned", "tuned/new.csv", "--output", "tuned/new.csv")
    refused("If that is a text, give --text", "label", "tuned", "a fine day")
    Path("tuned/classifier.json").write_text("{")
    refused("classifier.json is damaged", "label", "tuned", "--text", "sun")


def test_without_transformers_only_show_works_and_the_error_names_the_extra(
    command, tuning, monkeypatch
):
    monkeypatch.setitem(sys.modules, "transformers", None)
    assert command("show", tuning[1]).out.startswith("good\t'sun")
    with pytest.raises(SystemExit, match="`text` extra"):
        command(*tuning)
    assert not Path("tuned").exists()


def test_redirected_output_is_utf_8_in_any_locale(tmp_path, monkeypatch):
    (tmp_path / "data.csv").write_text("text,label\nCafé,a\nTea,b\n", "utf-8")
    monkeypatch.setattr(sys, "stdout", io.TextIOWrapper(io.BytesIO(), "ascii"))
    main(["show", str(tmp_path / "data.csv")])
    assert "Café".encode() in sys.stdout.buffer.getvalue()


@pytest.mark.parametrize("kind", ["bert", "causal"])
@pytest.mark.parametrize("pairs", [False, True])
def test_a_native_head_gives_the_same_labels_in_a_pipeline(command, tuning, folders, kind, pairs):
    data = folders / ("pairs.jsonl" if pairs else "data.csv")
    native = ["--model", folders / kind, "--head", "native", "--held-out", data]
    table = command("tune", data, *tuning[2:], *native).out
    (row,) = [line for line in table.splitlines() if line.startswith(f"| {data}")]
    *_, loss_before, loss_after, _, accuracy, _ = row.split("|")
    assert float(loss_after) < float(loss_before) < math.log(2)
    columns = [] if pairs else ["--text-column", 1]
    printed = command("label", "tuned", data, *columns, "--format", "jsonl").out
    records = list(map(json.loads, printed.splitlines()))
    right = [r["label"] == label for r, label in zip(records, ["Good", "Bad"] * 30, strict=True)]
    assert f"{sum(right) / len(right):.1%}" == accuracy.strip()

    inputs = [
        {key: r[key] for key in ("text", "text_pair")} if pairs else r["text"] for r in records
    ]
    answers = pipeline("text-classification", "tuned", device="cpu")(inputs, batch_size=7)
    for record, answer in zip(records, answers, strict=True):
        assert answer == {
            "label": record["label"],
            "score": pytest.approx(record["probability"], abs=1e-5),
        }


def test_a_run_that_makes_the_held_out_loss_worse_keeps_its_start_and_says_so(command, tuning):
    Path("swapped.csv").write_text("text,label\nsun,Bad\nrain,Good\n")
    printed = command(*tuning, "--held-out", "swapped.csv")
    assert "did not lower the loss on 'swapped.csv'" in printed.err
    assert "Kept the weights of step 0, which had the best held-out loss" in printed.out


def test_a_native_head_takes_no_template(command, tuning):
    with pytest.raises(SystemExit, match="Leave out --template"):
        command(*tuning, "--head", "native", "--template", "{text} was")


@pytest.mark.parametrize("kind", ["bert", "causal"])
def test_a_label_that_only_the_second_text_decides_is_learnt(command, tuning, folders, kind):
    command("tune", folders / "pairs.jsonl", "--model", folders / kind, "--evaluations", 35)
    printed = command("label", "tuned", "--text", "a day", "a day", "--pair", "sun", "rain").out
    assert [(row["text_pair"], row["label"]) for row in rows_of(printed)] == [
        ("sun", "Good"),
        ("rain", "Bad"),
    ]
    with pytest.raises(SystemExit, match="tuned on pairs"):
        command("label", "tuned", "--text", "sun")


def test_a_run_is_not_resumed_on_other_weights(command, tuning, folders, monkeypatch):
    shutil.copytree(folders / "encoder", "base")
    fail_after(100, KeyboardInterrupt, monkeypatch, tune, "batch_losses")
    with pytest.raises(SystemExit, match="130"):
        command(*tuning, "--model", "base")
    model = AutoModel.from_pretrained(folders / "encoder")
    model.embeddings.word_embeddings.weight.data[3, 5] += 0.1
    model.save_pretrained("base")
    with pytest.raises(SystemExit, match="a run with other model weights"):
        command(*tuning, "--model", "base")


@pytest.mark.parametrize("more", [[], ["--overwrite"]])
def test_an_unfinished_run_of_format_1_continues_on_its_own_defaults(
    command, tuning, folders, monkeypatch, more
):
    saved = plant_unfinished_run("tune", "tuned", tuning[3])
    arguments = [*tuning[:4], "--evaluations", 200, *more]
    fail_after(0, KeyboardInterrupt, monkeypatch, tune, "batch_losses")
    with pytest.raises(SystemExit, match="130"):
        command(*arguments)
    again = torch.load(Path("tuned", checkpoint.NAME))
    torch.testing.assert_close(again["parameters"], saved["parameters"], rtol=0, atol=0)
    assert "Resuming after 3 steps" in command(*arguments).out
    base, new = (load_file(Path(f, "model.safetensors")) for f in (tuning[3], "tuned"))
    changed = {name.split(".")[-2] for name in base if not base[name].equal(new[name])}
    assert changed == {"query", "value"}


def test_another_run_of_format_1_is_kept_or_replaced_by_one_on_the_new_defaults(command, tuning):
    plant_unfinished_run("tune", "tuned", tuning[3])
    with pytest.raises(SystemExit, match="a run with other --evaluations"):
        command(*tuning)
    assert "pipeline(" in command(*tuning, "--overwrite").out


def test_a_tuned_folder_is_tuned_again_without_its_added_layer(command, tuning):
    command(*tuning, "--evaluations", 1)
    command(*tuning, "--evaluations", 1, "--model", "tuned", "--output", "again")
    assert json.loads(Path("again/config.json").read_text())["num_hidden_layers"] == 4


def test_an_accelerator_is_used_if_there_is_one(monkeypatch):
    assert choose_device("cpu") == torch.device("cpu")
    monkeypatch.setattr(torch.accelerator, "is_available", lambda: True)
    monkeypatch.setattr(torch.accelerator, "current_accelerator", lambda: torch.device("cuda"))
    assert choose_device("auto") == torch.device("cuda")
