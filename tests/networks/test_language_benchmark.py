"""The language suite and its late-layer peers, on tiny models of the real architectures."""

import json
from functools import partial

import pytest
import torch
import transformers
from reports import outcome, reported

from examples.benchmarks.language import data, models, tasks
from examples.benchmarks.language.suite import ENTRIES, LANGUAGE
from examples.benchmarks.methods import late_layers
from examples.benchmarks.methods.finetune import METHODS
from examples.benchmarks.methods.peers.fpo import fpo_gradients
from examples.benchmarks.report.document import write_report
from examples.benchmarks.suite import Options

WORDS = ["[PAD]", "[UNK]", "[CLS]", "[SEP]", "[MASK]", *"abcdefghij", "##b", "answer", ":"]
SIZE = {"vocab_size": len(WORDS), "num_hidden_layers": 2, "num_attention_heads": 1}
T5_SIZE = {"d_model": 16, "d_ff": 8, "d_kv": 8, "num_layers": 2, "decoder_start_token_id": 0}
CONFIGS = {
    "distilgpt2": transformers.GPT2Config(**SIZE, hidden_size=64, n_inner=64),
    "SmolLM2": transformers.LlamaConfig(**SIZE, hidden_size=16, intermediate_size=8),
    "MiniLM": transformers.BertConfig(**SIZE, hidden_size=16, intermediate_size=16),
    "t5": transformers.T5Config(vocab_size=len(WORDS), feed_forward_proj="gated-gelu", **T5_SIZE),
}
PAIRS = [("a c", "e"), ("c", "g e a"), ("e e a", "c g"), ("g", "a")]


def tiny(name, kind):
    torch.manual_seed(0)
    (config,) = (config for part, config in CONFIGS.items() if part in name)
    model = getattr(transformers, kind).from_config(config).eval().requires_grad_(False)
    vocabulary = {word: number for number, word in enumerate(WORDS)}
    return model, transformers.BertTokenizer(vocab=vocabulary, eos_token="[SEP]")


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setattr(models, "load", tiny)
    monkeypatch.setattr(data, "HELD_OUT_INSTRUCTIONS", 2)
    texts = {
        "e2e": "mr,ref\n" + "".join(f"{prompt},{answer}\n" for prompt, answer in PAIRS),
        "instructions": json.dumps(
            [{"instruction": p, "input": "", "output": a} for p, a in PAIRS]
        ),
        "pos": "ab\tNOUN\nc\tVERB\n\ne\tNOUN\n\n",
        "trec": "a c\tentity\ne\tperson\n",
    }
    for file in {tmp_path / file for entry in ENTRIES.values() for file in entry.files}:
        file.parent.mkdir(exist_ok=True)
        file.write_text(texts[file.parent.name])
    return tmp_path


def studies_of(name, folder, **options):
    studies = LANGUAGE.studies(Options(folder, threads=1, **options))
    return {study.first.method: study for study in studies if study.first.problem == name}


def task_of(name, folder, **options):
    return studies_of(name, folder, **options)["adam"].measure.args[0](0)


@pytest.mark.parametrize("name", ENTRIES)
def test_every_method_takes_the_same_steps_from_the_same_start(name, folder):
    studies = studies_of(name, folder, steps=2, batch=4)
    results = {method: study.measure(study.first) for method, study in studies.items()}
    assert {(r["steps"], r["loss_before"]) for r in results.values()} == {
        (2, results["adam"]["loss_before"])
    }
    assert all(result["loss"] != result["loss_before"] for result in results.values())
    assert [results[method]["evaluations"] for method in ("adam", "fpo", "mezo")] == [2, 2, 4]


@pytest.mark.parametrize("name", ["e2e_linear", "instructions", "e2e_t5"])
def test_the_mean_loss_is_that_of_transformers(name, folder):
    task = task_of(name, folder)
    closure = next(task.closures)
    tokens, mask, labels = closure.args[0]
    if name != "e2e_t5":
        # transformers shifts a causal model's labels by itself.
        tokens, mask = (torch.nn.functional.pad(tensor, (0, 1)) for tensor in (tokens, mask))
        labels = torch.nn.functional.pad(labels, (1, 0), value=tasks.IGNORED)
    expected = task.model(input_ids=tokens, attention_mask=mask, labels=labels).loss
    torch.testing.assert_close(closure().mean(), expected)


def test_only_answers_and_the_first_pieces_of_words_have_labels(folder):
    example = tasks.encode_pair(tiny("distilgpt2", tasks.CAUSAL)[1], tasks.CAUSAL, "a", "c e")
    assert [WORDS[token] for token in example.tokens] == ["a", "answer", ":", "c", "e"]
    assert example.labels.tolist() == [-100, -100, *map(WORDS.index, ["c", "e", "[SEP]"])]
    training, _, tags = tasks.tagged_words((folder / "pos/train.conll", folder / "pos/test.conll"))
    assert (training[0].labels.tolist(), tags) == ([-100, 0, -100, 1, -100], 2)


@pytest.mark.parametrize("name", ["e2e_linear", "instructions", "e2e_t5"])
def test_a_cut_vocabulary_keeps_the_logits_of_the_tokens_in_use(name, folder):
    logits = []
    for vocabulary in ("whole", "used"):
        task = task_of(name, folder, vocabulary=vocabulary)
        task.model.lm_head.register_forward_hook(lambda _, __, output: logits.append(output))
        next(task.closures)()
    framing = ["[CLS]"] if name == "e2e_t5" else ["answer", ":"]
    kept = sorted(map(WORDS.index, ["[PAD]", "[SEP]", *"aceg", *framing]))
    torch.testing.assert_close(logits[1], logits[0][..., kept])


@pytest.mark.parametrize("name", ["e2e_linear", "e2e_lora", "instructions", "e2e_t5", "pos"])
def test_fpo_has_the_exact_gradient_in_the_last_mlp_alone(name, folder):
    task = task_of(name, folder)
    METHODS["fpo"](task, 0, 0.1)
    closure, writers = next(task.closures), late_layers.late_mlp_outputs(task.model)
    weights = [[p for p in layer.parameters() if p.requires_grad][-1] for layer in writers]
    exact = torch.autograd.grad(closure().mean(), weights)
    fpo_gradients(closure, writers, late_layers.last_norm(task.model))
    torch.testing.assert_close(weights[-1].grad, exact[-1])
    assert not torch.allclose(weights[0].grad, exact[0])
    assert all(weight.grad is not None for weight in task.parameters) and torch.is_grad_enabled()


def test_the_last_layer_is_the_last_block_and_a_new_head(folder):
    task = task_of("pos", folder)
    METHODS["last_layer"](task, 0, 0.1)
    names = [name for name, weight in task.model.named_parameters() if weight.requires_grad]
    assert [".layer.1." in name for name in names] == [True] * 6 + [False] * 2
    assert names[6:] == ["classifier.weight", "classifier.bias"]


def test_the_report_gives_our_share_of_adams_fall_and_marks_a_cut_vocabulary():
    def run(loss, seconds, setting):
        figures = {"loss_before": 3, "loss": loss, "step_seconds": seconds, "budget": 3}
        return outcome(**figures, setting=setting, history=[(0, 0, 3), (9, seconds, loss)])

    cut = partial(run, setting="vocabulary=used")
    rows = {"e2e_linear": {"layerwise": cut(1.5, 3), "adam": cut(1, 2)}}
    rows["pos"] = {"layerwise": run(2, 1, "")}
    ours, _, alone = ([*line.values()][2:] for line in reported(LANGUAGE, rows).values())
    assert ours == ["vocabulary=used", "1", "3", "1.5", "75%", "3", "1.50×"]
    assert alone == ["–", "1", "3", "2", "–", "1", "–"]
    (axes,) = LANGUAGE.figure(rows).axes
    assert [list(line.get_xdata()) for line in axes.lines] == [[0, 3], [0, 2]]


def test_the_page_has_a_plot_of_mezo_beside_adam_and_ours(tmp_path):
    run = outcome(loss_before=3, loss=2, budget=3, history=[(0, 0, 3), (9, 1, 2)])
    run.results[0] |= {"cpu_seconds": 1, "machine": "a machine"}
    rows = {"e2e_linear": dict.fromkeys(("layerwise", "adam", "mezo"), run)}
    labels = [line.get_label() for line in LANGUAGE.figure(rows).axes[0].lines]
    assert labels == ["LayerwiseSLBA", "Backpropagation, Adam", "MeZO"]
    page = write_report([LANGUAGE], {"language": rows}, tmp_path)["language"]
    assert "(images/benchmark_language.png)" in page
    assert (tmp_path / "images/benchmark_language.png").stat().st_size > 10_000
