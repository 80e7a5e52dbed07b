import re

import pytest
import torch
import transformers
from torch import nn

from examples.benchmarks import cli
from examples.benchmarks.general.suites import finetune
from examples.benchmarks.language import models
from examples.benchmarks.language.data import PROMPTS, read_labelled
from examples.benchmarks.methods.finetune import METHODS, on_each_loss
from examples.benchmarks.networks import text
from examples.benchmarks.networks.suite import NETWORKS
from examples.benchmarks.problems.base import Task
from examples.benchmarks.report.document import write_report
from examples.benchmarks.store import Run
from examples.benchmarks.study import Outcome
from examples.benchmarks.suite import Options
from examples.benchmarks.training import measure_training
from torch_slba import LayerwiseSLBA

WORDS = ["[PAD]", "[UNK]", "[CLS]", "[SEP]", "[MASK]", "it", "was", ".", "terrible", "great", "a"]


@pytest.fixture
def data(tmp_path, monkeypatch):
    """A folder of sentences, and tiny models in place of the pretrained ones."""
    torch.manual_seed(0)
    size = {"vocab_size": len(WORDS), "num_hidden_layers": 1, "num_attention_heads": 1}
    size |= {"hidden_size": 16, "initializer_range": 0.3}
    tiny = {
        text.EMBEDDER: transformers.BertModel(
            transformers.BertConfig(**size, intermediate_size=16)
        ),
        text.MASKED_MODEL: transformers.DistilBertForMaskedLM(
            transformers.DistilBertConfig(**size, hidden_dim=16)
        ),
        text.CAUSAL_MODEL: transformers.GPT2LMHeadModel(transformers.GPT2Config(**size)),
    }
    tokenizer = transformers.BertTokenizer(vocab={word: i for i, word in enumerate(WORDS)})
    loaded = {name: (m.eval().requires_grad_(False), tokenizer) for name, m in tiny.items()}
    monkeypatch.setattr(models, "load", lambda *model: loaded[model])
    for path in {file for study in NETWORKS.studies(Options(tmp_path)) for file in study.needs}:
        path.parent.mkdir(exist_ok=True)
        first, second, *_ = PROMPTS[path.parent.name]
        path.write_text(f"terrible\t{first}\nit was great\t{second}\n{'a ' * 20}\t{first}\n")
    return tmp_path


@pytest.mark.parametrize("method", ["mezo", "fzoo", "grzo", "aim_zo", "zo_muon", "backprop"])
def test_every_call_is_counted_and_the_rate_decays_over_them(method, monkeypatch):
    model, calls, rates = nn.Linear(2, 1), [], []

    def closure():
        calls.append(None)
        return model(torch.eye(2)).square()[:, 0]

    def build(task, seed, rate, original=METHODS[method]):
        optimizer, step = original(task, seed, rate)
        optimizer.register_step_pre_hook(
            lambda *_: rates.append((len(calls), optimizer.param_groups[0]["lr"]))
        )
        return optimizer, step

    monkeypatch.setitem(METHODS, method, build)
    task = Task(model, iter(lambda: closure, None), lambda: (float(len(calls)), 0.0))
    result = measure_training(
        lambda seed: task, Run("", "", method, 47, rate=0.01), checkpoints=[0.5]
    )
    assert result["evaluations"] == len(calls) == 47
    # Backpropagation has made its pass when its optimizer steps.
    early = method == "backprop"
    assert [rate for _, rate in rates] == pytest.approx(
        [0.01 * (1 - (made - early) / 47) for made, _ in rates]
    )
    _, (passes, seconds, loss), last = result["history"]
    assert 23.5 <= passes == loss < 47
    assert last == (47, result["seconds"], 47) and seconds <= result["seconds"]


def test_our_budget_counts_whole_passes_and_undoes_the_step_that_overruns_it():
    class WithReplays(LayerwiseSLBA):
        """Each step makes three passes and ten replays, and adds one to the bias."""

        evaluations = replays = 0

        def step(self, closure):
            for _ in range(13):
                closure()
            self.evaluations, self.replays = self.evaluations + 3, self.replays + 10
            self.model.bias.data += 1

    model = nn.Linear(1, 1)
    task = Task(model, iter(lambda: list, None), lambda: (model.bias.item(), 0.0))
    methods = {"ours": lambda task, *_: on_each_loss(WithReplays(task.model))}
    result = measure_training(lambda seed: task, Run("", "", "ours", 14), methods=methods)
    assert (result["steps"], result["evaluations"], result["replays"]) == (4, 14, 50)
    assert result["loss"] - result["loss_before"] == pytest.approx(4)


def test_every_method_changes_the_loss_of_every_text_task_that_it_is_given(data):
    # Our several budgets would all be cut to the same run.
    textual = [study for study in NETWORKS.studies(Options(data, threads=1)) if study.needs]
    studies = {(study.first.problem, study.first.method): study for study in textual}
    for (_, method), study in studies.items():
        result = study.measure(Run("", "", method, 40, rate=study.first.rate))
        assert result["loss"] != result["loss_before"], study.key
    assert len({problem for problem, _ in studies}) == 10


def test_the_prompt_task_scores_as_the_whole_masked_model_does(data):
    task = text.prompt(text.Corpus("sst2", data / "sst2"), 0)
    model, tokenizer = models.load(*text.MASKED_MODEL)
    losses = []
    for label, sentence in enumerate(["terrible", "it was great"]):
        tokens = tokenizer(f"{sentence} It was [MASK].", return_tensors="pt")["input_ids"]
        losses.append(-model(tokens).logits[0, -3, 8:10].log_softmax(0)[label].item())
    assert task.evaluate()[0] == pytest.approx(sum(losses) / 2, abs=1e-5)
    assert sum(p.numel() for p in task.parameters) == model.num_parameters()


def test_whole_sentences_keep_the_texts_that_the_short_tasks_drop(data):
    corpora = (text.Corpus("trec", data / "trec", most_tokens) for most_tokens in (14, 512))
    assert [len(text.examples(corpus, text.EMBEDDER)[0]) for corpus in corpora] == [2, 3]


def test_finetuning_on_sst2_turns_the_last_two_layers_from_a_folder_of_any_name(data, monkeypatch):
    encoder, tokenizer = models.load(*text.EMBEDDER)
    encoder.config.num_hidden_layers = 6
    deeper = type(encoder)(encoder.config).eval().requires_grad_(False)
    monkeypatch.setattr(models, "load", lambda *_: (deeper, tokenizer))
    studies = finetune(Options(sst2=(data / "sst2").rename(data / "reviews"), quick=True))
    study = next(study for study in studies if study.first.problem == "sst2")
    names = [name for name, p in study.prepare().model.named_parameters() if p.requires_grad]
    assert [name.split(".")[2] for name in names] == ["4", "4", "5", "5"]
    assert study.measure(study.first)["evaluations"] == 80


def test_a_data_file_may_come_from_windows_but_not_have_a_header(tmp_path):
    path = tmp_path / "train.tsv"
    path.write_bytes(b'\xef\xbb\xbf" so good\t1 \r\n\r\nbad\t0\r\n')
    assert read_labelled(path, ["0", "1"]) == [('" so good', 1), ("bad", 0)]
    path.write_text("sentence\tlabel\nbad\t0\n")
    with pytest.raises(SystemExit, match=r"line 1: .* no header"):
        read_labelled(path, ["0", "1"])


def outcome(method, passes, loss):
    result = {"method": method, "evaluations": passes, "loss": loss, "loss_before": 2}
    result |= {"machine": "a machine", "rate": 0.1}
    result |= {"suite": "networks", "setting": "", "cpu_seconds": 1}
    return Outcome([result], {0.1: result, 0.3: result | {"rate": 0.3, "loss": 9.0}})


def test_the_report_sets_each_of_our_runs_against_mezo(tmp_path):
    row = {
        "mezo": outcome("mezo", 80, 1),
        "layerwise 1/8": outcome("layerwise", 10, 1.2),
        "layerwise 1/2": outcome("layerwise", 40, 0.6),
    }
    page = write_report([NETWORKS], {"networks": {"digits": row}}, tmp_path)["networks"]
    assert "| `digits` | `mezo` | 1 | 2 | 1 | 100% | 80 |" in page
    assert "| `digits` | `layerwise 1/8` | 1 | 2 | 1.2 | 80% | 10 |" in page
    assert "| `digits` | `layerwise 1/2` | 1 | 2 | 0.6 | 140% | 40 |" in page
    assert "| `digits` | `mezo` | **0.1: 1**, 0.3: 9 |" in page


def test_the_command_brackets_the_rate_and_resumes(tmp_path, capfd):
    arguments = ["--tasks", "from_scratch", "--methods", "mezo", "--scale", "0.005", "--seeds", "2"]
    arguments += ["--suites", "networks", "--output", str(tmp_path)]
    assert cli.main(arguments) == 0
    assert "seed 1" in capfd.readouterr().out
    page = (tmp_path / "results.md").read_text("utf-8")
    assert ", **" in page and "**, " in page
    assert cli.main(arguments) == 0
    assert "seed 0: evaluations" not in capfd.readouterr().out
    # The third seed was never run, and the report makes do with two.
    assert cli.main([*arguments, "--seeds", "3", "--report-only"]) == 0
    assert (tmp_path / "results.md").read_text("utf-8") == page


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["--tasks", "next_token", "--data", "nowhere"], "needs nowhere/sst2/.*--data"),
        (["--tasks", "thomson_12"], "No problem thomson_12 in --suites networks. Choose.*digits"),
        (["--scale", "nan"], "positive"),
    ],
)
def test_bad_arguments_are_refused_with_the_cure(arguments, message, capsys):
    with pytest.raises(SystemExit) as refusal:
        cli.main(["--suites", "networks", *arguments])
    assert re.search(message, "".join([*capsys.readouterr(), str(refusal.value)]))
