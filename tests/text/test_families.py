"""On each family of models, the commands' folders open in transformers as what was trained."""

import json
import re
from pathlib import Path

import pytest
import torch
from architectures import READING, WRITING, save_base
from safetensors.torch import load_file, save_file
from transformers import AutoTokenizer, pipeline

from torch_slba.text.layers import WRITERS, last_layers

#: Those whose attention can be made to weigh all tokens alike.
POOLING = {"bert", "roberta", "distilbert", "electra", "deberta", "mpnet"}
WRITER_NAMES = {
    "llama": "o_proj down_proj", "gpt2": "c_proj c_proj", "falcon": "dense dense_4h_to_h",
    "bloom": "dense dense_4h_to_h", "gpt_neox": "dense dense_4h_to_h", "gemma2": "o_proj down_proj",
    "mixtral": "o_proj", "mamba": "out_proj", "t5": "o o wo", "bart": "out_proj out_proj fc2",
    "gemma3": "o_proj down_proj", "qwen3_5": "o_proj down_proj", "bert": "dense dense",
    "roberta": "dense dense", "distilbert": "out_lin lin2", "electra": "dense dense",
    "deberta": "dense dense", "mpnet": "o dense", "albert": "dense ffn_output",
    "modernbert": "Wo Wo",
}  # fmt: skip


@pytest.fixture(autouse=True)
def inside(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize("family", WRITING | READING)
def test_the_writers_are_found_by_their_place(family):
    model = save_base(family, "base").from_pretrained("base")
    names = last_layers(model, 1, None, WRITERS).names
    if family != "albert":
        assert all(".1." in name for name in names)
    assert [name.rpartition(".")[2] for name in names] == WRITER_NAMES[family].split()


@pytest.mark.parametrize("family", WRITING)
@torch.no_grad()
def test_a_taught_folder_has_every_tensor_and_the_printed_loss(command, family):
    model_class = save_base(family, "base")
    base = load_file("base/model.safetensors") | {"mtp.weight": torch.ones(2)}
    save_file(base, "extended.safetensors", {"format": "pt"})
    Path("extended.safetensors").replace("base/model.safetensors")
    Path("base/preprocessor_config.json").write_text("{}")
    rows = [json.dumps({"prompt": f"{i}\n", "completion": "ab"}) for i in range(9)]
    Path("rows.jsonl").write_text("\n".join(rows[1:]))
    Path("one.jsonl").write_text(rows[0])
    printed = command(
        "teach", "rows.jsonl", "--held-out", "one.jsonl", "--model", "base", "--steps", 5
    )
    before, after = map(float, re.search(r"\| 1 \| (\S+) \| (\S+)", printed.out).groups())
    assert after < before
    assert load_file("taught/model.safetensors").keys() == base.keys()
    assert Path("taught/preprocessor_config.json").exists()

    model, tokenizer = (
        model_class.from_pretrained("taught"),
        AutoTokenizer.from_pretrained("taught"),
    )
    prompt, answer = tokenizer.encode("0\n"), tokenizer.encode("ab</s>")
    if not model.config.is_encoder_decoder:
        prompt, answer = prompt + answer, [-100] * len(prompt) + answer
    loss = model(input_ids=torch.tensor([prompt]), labels=torch.tensor([answer])).loss
    assert float(loss) == pytest.approx(after, abs=1e-3)


@pytest.mark.parametrize("family", [*READING, "llama", "gpt2", "falcon"])
def test_a_tuned_folder_gives_the_same_labels_in_a_pipeline(command, family):
    save_base(family, "base")
    texts = [word * (1 + i % 3) + "!" * (i % 2) for i in range(8) for word in ("ab", "cd", "ef")]
    Path("rows.csv").write_text("text,label\n" + "".join(f"{t},{t[0]}\n" for t in texts))
    arguments = [
        "--held-out",
        "rows.csv",
        "--model",
        "base",
        "--prompt",
        "a=ab",
        "--evaluations",
        20,
    ]
    printed = command("tune", "rows.csv", *arguments).out
    trained = float(re.search(r"best held-out loss: (\S+)", printed)[1])
    before, after = map(float, re.search(r"\| 24 \| (\S+) \| (\S+)", printed).groups())
    assert after == pytest.approx(trained, abs=0.01) and after < before

    lines = command("label", "tuned", "rows.csv", "--format", "jsonl").out.splitlines()
    classify = pipeline("text-classification", "tuned", device="cpu")
    assert classify.model.config.num_hidden_layers == 2 + (family in POOLING)
    for record, answer in zip(map(json.loads, lines), classify(texts, batch_size=5), strict=True):
        assert answer["label"] == record["label"]
        assert answer["score"] == pytest.approx(record["probability"], abs=1e-4)
