import argparse
import random

import finetune_text
import finetuning_cost
import pytest
import torch
from finetune_text import evaluate, parse_options, rotate_last_layers, run
from label_scorers import computed_once, load_scorer
from labelled_text import InputError, read_examples
from tokenizers import Tokenizer, models, pre_tokenizers
from transformers import BertConfig, BertModel, GPT2Config, GPT2LMHeadModel, PreTrainedTokenizerFast

from torch_slba.rotations import load_rotations

ROWS = [("Warm, funny", "good"), ('A "café" bore', "bad"), ("Fine; go", "good"), ("No", "bad")]
CSV = 'text,label\n"Warm, funny",good\n"A ""café"" bore",bad\nFine; go,good\nNo,bad\n'
TSV = "".join(f"{text}\t{label}\n" for text, label in ROWS)
SAME_TABLE = {
    "csv": CSV.encode(),
    "tsv without header or quoting": TSV.encode(),
    "excel": CSV.replace("\n", "\r\n").encode("utf-8-sig"),
    "old mac": CSV.replace("\n", "\r").encode(),
    "utf-16": TSV.encode("utf-16"),
    "utf-32": TSV.encode("utf-32"),
    "decomposed accent": CSV.replace("é", "e\u0301").encode(),
    "title, blank rows and repeated header": f"Reviews,\n\n{CSV},\ntext,label\n".encode(),
    "captions above the header": b"Details\t\tValues\nid\ttext\tlabel\n"
    + "".join(f"7\t{text}\t{label}\n" for text, label in ROWS).encode(),
    "spelling of labels": CSV.replace("go,good", "go , Good. ").encode(),
    "declared semicolons": (
        'sep=;\nWarm, funny;good\nA "café" bore;bad\n"Fine; go";good\nNo;bad\n'.encode()
    ),
    "label first, after an index": "".join(
        f"{index}|{label}|{text}\n" for index, (text, label) in enumerate(ROWS)
    ).encode(),
}


def read(tmp_path, content, **layout):
    path = tmp_path / "data.csv"
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    return read_examples(path, **layout)


@pytest.mark.parametrize("form", SAME_TABLE)
def test_every_form_of_a_table_reads_alike(tmp_path, form):
    assert read(tmp_path, SAME_TABLE[form]) == ROWS


@pytest.mark.parametrize(
    ("content", "expected"),
    [
        ('"one\t0\ntwo"\t1\nthree\t1\n', [('"one', "0"), ('two"', "1"), ("three", "1")]),
        ('"one\nmore"\t0\ntwo\t1\n', [("one\nmore", "0"), ("two", "1")]),
        ("phrase;y\none;1,0\ntwo;-1\nNA;1.0\n", [("one", "1"), ("two", "-1"), ("NA", "1")]),
    ],
)
def test_quotes_and_numbers(tmp_path, content, expected):
    assert read(tmp_path, content) == expected


@pytest.mark.parametrize(
    ("content", "message", "cure"),
    [
        (CSV.encode("cp1252"), "line 3 is not utf-8.*--encoding", {"encoding": "cp1252"}),
        (TSV.encode("utf-16-be"), "utf-16", {"encoding": "utf-16-be"}),
        (TSV.replace("\t", "~"), "--separator", {"separator": "~"}),
        (f"phrase\tmood\n{TSV}", "--header or --no-header", {"header": True}),
        (TSV.replace("\n", "\tx\n"), "--label-column", {"label_column": "2"}),
        (
            "text\tlabel\tclass\n" + TSV.replace("\n", "\tx\n"),
            "--label-column",
            {"label_column": "Label"},
        ),
    ],
)
def test_an_ambiguous_file_names_the_option_that_settles_it(tmp_path, content, message, cure):
    with pytest.raises(InputError, match=message):
        read(tmp_path, content)
    assert read(tmp_path, content, **cure) == ROWS


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "no table"),
        (CSV + "Oh, dear,bad\n", "line 6 has 3 cells"),
        (CSV + "Unlabelled,\n", "line 6 has no label"),
        (CSV + '"Unclosed,bad\n', "line 6 has a stray quotation mark"),
        ("dull,0\nwarm,1\nfunny,1\nslow,#REF!\n", "line 4 has the odd label"),
        ("a,0\nb,1\nc,1\nTotal,2\n", "line 4 has the odd label"),
        ("date,label\n2024-01-15,1\n2024-02-03,0\n", "no column holds words"),
        ("dull\t\nwarm\t\n", "only one column is filled"),
        (CSV + "Nu\0ll,bad\n", "line 6 has a zero byte"),
        (b"PK\x03\x04", "workbook"),
    ],
)
def test_a_faulty_file_names_the_cause(tmp_path, content, message):
    with pytest.raises(InputError, match=f"data.csv: .*{message}"):
        read(tmp_path, content)


WORDS = ["[UNK]", "good", "bad", "sun", "rain", "a", "the", "day", "was", "Category", ":"]


@pytest.fixture(scope="module")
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
        PreTrainedTokenizerFast(tokenizer_object=words).save_pretrained(root / name)
    choose = random.Random(0)
    rows = [
        f"{word} {' '.join(choose.choices(WORDS[5:9], k=choose.randint(0, 2)))},{label}\n"
        for word, label in [("sun", "good"), ("rain", "bad")] * 30
    ]
    (root / "data.csv").write_text("".join(rows))
    return root


each_model = pytest.mark.parametrize("kind", ["encoder", "causal"])


def options_for(folders, kind, output, *more):
    arguments = [folders / "data.csv", "--model", folders / kind, "--output", output, *more]
    return parse_options(list(map(str, arguments)))


@each_model
def test_the_example_learns_and_saves_what_it_learnt(folders, tmp_path, kind, capsys):
    data, output = folders / "data.csv", tmp_path / "r.safetensors"
    options = options_for(folders, kind, output, "--evaluations", 400, "--held-out", data)
    before, after = run(options)[str(data)]
    assert after[0] < 0.8 * before[0]
    assert f"{before[0]:.3f} | {after[0]:.3f}" in capsys.readouterr().out

    scorer = load_scorer(str(folders / kind), ["bad", "good"], None, "cpu")
    load_rotations(scorer.model, output)
    texts, labels = zip(*read_examples(data), strict=True)
    rows = zip(scorer.encode(list(texts), 128), map(["bad", "good"].index, labels), strict=True)
    assert evaluate(scorer, list(rows)) == pytest.approx(after)


def test_a_fifth_is_held_out_by_default_and_curves_are_written(folders, tmp_path, capsys):
    more = ["--evaluations", 30, "--short", 2, "--log-dir", tmp_path / "log"]
    results = run(options_for(folders, "encoder", tmp_path / "r", *more))
    assert list(results) == ["held out", "at most 2 tokens"]
    assert "| held out | 12 |" in capsys.readouterr().out
    assert any((tmp_path / "log").iterdir())


@each_model
@torch.no_grad()
def test_padding_and_the_reuse_of_lower_layers_change_no_score(folders, kind):
    scorer = load_scorer(str(folders / kind), ["bad", "good"], None, "cpu")
    rotations, below = rotate_last_layers(scorer.model, options_for(folders, kind, "unused"))
    batch = scorer.encode(["sun", "the day was a rain day"], 128)
    assert len(below) == 1
    with computed_once(below):
        unrotated = scorer(batch)
        rotations[0].copy_(rotations[0].flip(-1))
        reused = scorer(batch)
    assert not torch.allclose(reused, unrotated)
    torch.testing.assert_close(reused, torch.cat([scorer([text]) for text in batch]))


@torch.no_grad()
def test_a_causal_score_is_the_models_own_logit_and_a_long_text_keeps_its_template(folders):
    scorer = load_scorer(str(folders / "causal"), ["bad", "good"], "{text} was", "cpu")
    (tokens,) = scorer.encode(["sun " * 50], 128)
    assert tokens == [WORDS.index("sun")] * 13 + [WORDS.index("was")]
    expected = scorer.model(torch.tensor([tokens])).logits[:, -1, [2, 1]]
    torch.testing.assert_close(scorer([tokens]), expected)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["--prompt", "fine=good"], "not LABEL=WORDS"),
        (["--prompt", "good=a sun", "bad=a rain"], "same token"),
        (["--template", "It was"], "must contain {text}"),
        (["--targets", "query"], "Give --targets from.*c_attn"),
        (["--block-size", 5], "does not divide"),
        (["--device", "gpu"], "--device gpu cannot be used"),
        (["--short", 1], "Raise --short"),
        (["--held-out", "absent.csv"], "absent.csv: No such file"),
    ],
)
def test_a_wrong_option_is_explained_before_training(folders, tmp_path, arguments, message):
    with pytest.raises(InputError, match=message):
        run(options_for(folders, "causal", tmp_path / "r", *arguments))
    assert not any(tmp_path.iterdir())


def test_the_data_is_never_overwritten(folders):
    data = folders / "data.csv"
    content = data.read_bytes()
    with pytest.raises(InputError, match="overwrite the data"):
        run(options_for(folders, "encoder", data))
    assert data.read_bytes() == content


def test_ctrl_c_saves_what_was_learnt(folders, tmp_path, monkeypatch):
    calls, batch_loss = iter(range(40)), finetune_text.batch_loss

    def interrupted(*arguments):
        if next(calls, None) is None:
            raise KeyboardInterrupt
        return batch_loss(*arguments)

    monkeypatch.setattr(finetune_text, "batch_loss", interrupted)
    run(options_for(folders, "encoder", tmp_path / "r"))
    scorer = load_scorer(str(folders / "encoder"), ["bad", "good"], None, "cpu")
    assert (load_rotations(scorer.model, tmp_path / "r")[0] - torch.eye(16)).abs().max() > 1e-3


def test_the_cost_benchmark_prints_a_row_for_each_method(folders, monkeypatch, capsys):
    monkeypatch.setattr(finetuning_cost, "in_fresh_process", lambda call, *given: call(*given))
    monkeypatch.setattr(finetuning_cost, "OVERHEAD_TARGETS", {"values": ["value"]})
    options = argparse.Namespace(
        memory_model=folders / "causal", memory_batch=1, memory_length=4, memory_steps=1,
        memory_repeats=2, time_model=folders / "encoder", time_batch=1, time_length=4,
        time_steps=1,
    )  # fmt: skip
    finetuning_cost.print_memory(options)
    finetuning_cost.print_time(options)
    rows = [line for line in capsys.readouterr().out.splitlines() if line.endswith(("× |", "% |"))]
    assert [row.split()[1] for row in rows] == [
        "Inference", "AdaptiveSLBA,", "Backpropagation", "values",
    ]  # fmt: skip


def test_the_cost_benchmark_gives_inference_as_many_passes_as_the_optimizer(folders, monkeypatch):
    passes = {}

    def record(call, method, *given):
        peak, passes[method] = call(method, *given)
        return peak, passes[method]

    monkeypatch.setattr(finetuning_cost, "in_fresh_process", record)
    finetuning_cost.compare_peaks(
        argparse.Namespace(
            memory_model=folders / "causal", memory_batch=1, memory_length=4, memory_steps=2
        )
    )
    assert passes[finetuning_cost.INFERENCE] == passes[finetuning_cost.ZEROTH_ORDER] == 19
