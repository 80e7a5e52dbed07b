import json
import random

import pytest
import torch
from tokenizers import Tokenizer, models, pre_tokenizers
from transformers import (
    BertConfig,
    BertModel,
    BertTokenizer,
    GPT2Config,
    GPT2LMHeadModel,
    PreTrainedTokenizerFast,
)

from torch_slba.text.command import main

WORDS = ["[UNK]", "good", "bad", "sun", "rain", "a", "the", "day", "was", "Category", ":"]


@pytest.fixture(scope="session")
def folders(tmp_path_factory):
    """An encoder and a causal model, saved as a user's would be, and a file to tune them on."""
    root = tmp_path_factory.mktemp("text")
    words = Tokenizer(models.WordLevel({word: i for i, word in enumerate(WORDS)}, "[UNK]"))
    words.pre_tokenizer = pre_tokenizers.Whitespace()
    size = {
        "vocab_size": len(WORDS), "hidden_size": 16, "num_attention_heads": 2,
        "num_hidden_layers": 3, "max_position_embeddings": 16, "initializer_range": 0.2,
    }  # fmt: skip
    torch.manual_seed(0)
    for name, model in {
        "encoder": BertModel(BertConfig(intermediate_size=16, **size)),
        "causal": GPT2LMHeadModel(GPT2Config(bos_token_id=0, eos_token_id=0, **size)),
    }.items():
        model.save_pretrained(root / name)
        PreTrainedTokenizerFast(tokenizer_object=words, unk_token="[UNK]").save_pretrained(
            root / name
        )
    vocabulary = [*WORDS, "[CLS]", "[SEP]", "[PAD]", "[MASK]"]
    BertTokenizer(vocab={word: i for i, word in enumerate(vocabulary)}).save_pretrained(
        root / "bert"
    )
    BertModel(
        BertConfig(intermediate_size=16, **size | {"vocab_size": len(vocabulary)})
    ).save_pretrained(root / "bert")
    choose = random.Random(0)
    rows = [
        f"{word} {' '.join(choose.choices(WORDS[5:9], k=choose.randint(0, 2)))},{label}\n"
        for word, label in [("sun", "Good"), ("rain", "Bad")] * 30
    ]
    (root / "data.csv").write_text("".join(rows))
    pairs = [
        {"premise": choose.choice(["a day", "the day was"]), "hypothesis": word, "label": label}
        for word, label in [("sun", "Good"), ("rain", "Bad")] * 30
    ]
    (root / "pairs.jsonl").write_text("\n".join(map(json.dumps, pairs)))
    return root


@pytest.fixture(params=["encoder", "causal"])
def kind(request):
    return request.param


@pytest.fixture
def command(capsys):
    def run(*arguments):
        capsys.readouterr()
        main(list(map(str, arguments)))
        return capsys.readouterr()

    return run


@pytest.fixture
def tuning(folders, tmp_path, monkeypatch):
    """The arguments of a short run, which writes ./tuned."""
    monkeypatch.chdir(tmp_path)
    short = ["--evaluations", 40, "--batch-size", 16]
    return ["tune", folders / "data.csv", "--model", folders / "encoder", *short]
