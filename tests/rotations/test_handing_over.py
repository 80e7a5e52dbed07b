"""What others can load without torch_slba, and files that move between a model and its body."""

import copy
import warnings
from contextlib import nullcontext

import pytest
import torch
from peft import AutoPeftModel, PeftModel
from rotations.rotation_cases import TOKENS, mlp, snapshot, tiny_gpt2, tiny_llama, turn
from torch import nn
from transformers import (
    BertConfig,
    BertForSequenceClassification,
    BertModel,
    DistilBertConfig,
    DistilBertForSequenceClassification,
)

from torch_slba.rotations import (
    add_rotations,
    export_peft,
    load_rotations,
    merge_rotations,
    save_rotations,
)


def tiny_bert():
    config = BertConfig(
        vocab_size=24, hidden_size=16, num_hidden_layers=1, num_attention_heads=2,
        intermediate_size=16, initializer_range=0.3,
    )  # fmt: skip
    torch.manual_seed(0)
    return BertForSequenceClassification(config).eval()


@torch.no_grad()
def train(*modules):
    for module in modules:
        for name, parameter in module.requires_grad_().named_parameters():
            parameter.add_((name != "rotation") * 0.1 * torch.randn_like(parameter))


@pytest.mark.parametrize("rotated", ["whole", "part", "copy"])
def test_save_pretrained_keeps_the_rotations_and_a_trained_head(tmp_path, rotated):
    model = tiny_bert()
    turn(add_rotations(model.bert if rotated == "part" else model, ["query", "value"], 8))
    train(model.classifier)
    model = copy.deepcopy(model) if rotated == "copy" else model
    model.save_pretrained(tmp_path)
    loaded = BertForSequenceClassification.from_pretrained(tmp_path)
    torch.testing.assert_close(loaded(TOKENS).logits, model(TOKENS).logits)
    load_rotations(loaded, tmp_path / "rotations.safetensors")
    torch.testing.assert_close(loaded(TOKENS).logits, model(TOKENS).logits)

    with warnings.catch_warnings(action="error"):
        merge_rotations(model).save_pretrained(tmp_path / "merged")
    assert not (tmp_path / "merged/rotations.safetensors").exists()


def test_rotations_move_between_a_tasks_model_and_its_encoder(tmp_path):
    model, bare, other = tiny_bert(), tiny_bert().bert, tiny_bert()
    turn(add_rotations(model, ["query", "value"], 8))
    train(model.classifier, model.bert.pooler)
    save_rotations(model, tmp_path / "task")
    load_rotations(bare, tmp_path / "task")
    save_rotations(bare, tmp_path / "bare")
    load_rotations(other, tmp_path / "bare")
    for encoder in (bare, other.bert):
        assert torch.equal(encoder(TOKENS).pooler_output, model.bert(TOKENS).pooler_output)
    with pytest.raises(ValueError, match="other values"):
        load_rotations(BertModel(model.config), tmp_path / "task")


@pytest.mark.parametrize(
    ("build", "targets", "trained"),
    [
        (tiny_llama, "all-linear", []),
        (tiny_llama, r".*\.1\..*o_proj", ["lm_head", "model.norm", "model.embed_tokens"]),
        (tiny_bert, ["query", "output.dense"], ["classifier", "bert.pooler"]),
        (tiny_bert, ["value", "classifier"], []),
        (tiny_bert, ["value", "key"], ["bert.encoder.layer.0.attention.self.key"]),
    ],
)
def test_peft_gives_the_same_outputs(tmp_path, build, targets, trained):
    model = build()
    turn(add_rotations(model, targets, 8))
    train(*map(model.get_submodule, trained))
    before = snapshot(model)
    export_peft(model, tmp_path / "adapter")
    assert snapshot(model) == before
    with warnings.catch_warnings(action="error"):
        adapted = PeftModel.from_pretrained(build(), tmp_path / "adapter")
    expected = model(TOKENS).logits
    assert (expected - build()(TOKENS).logits).abs().max() > 0.1
    torch.testing.assert_close(adapted(TOKENS).logits, expected, atol=1e-4, rtol=0)
    torch.testing.assert_close(
        adapted.merge_and_unload()(TOKENS).logits, expected, atol=1e-4, rtol=0
    )


def test_the_adapter_finds_its_model_and_holds_all_of_a_new_head(tmp_path):
    config = DistilBertConfig(
        vocab_size=24, dim=16, n_layers=1, n_heads=2, hidden_dim=16, initializer_range=0.3
    )
    DistilBertForSequenceClassification(config).distilbert.save_pretrained(tmp_path / "base")
    model = DistilBertForSequenceClassification.from_pretrained(tmp_path / "base")
    turn(add_rotations(model, ["v_lin"], 4))
    train(model.classifier)
    export_peft(model, tmp_path / "adapter")
    adapted = AutoPeftModel.from_pretrained(tmp_path / "adapter")
    torch.testing.assert_close(adapted(TOKENS).logits, model(TOKENS).logits, atol=1e-4, rtol=0)


def test_names_that_end_alike_are_kept_apart(tmp_path):
    def build():
        torch.manual_seed(0)
        return nn.Sequential(nn.Linear(8, 8), nn.Linear(8, 8), nn.Sequential(*mlp()[:2], mlp()[2]))

    model, x = build(), torch.randn(5, 8)
    turn(add_rotations(model, "0", 4))
    train(model[1])
    export_peft(model, tmp_path)
    torch.testing.assert_close(PeftModel.from_pretrained(build(), tmp_path)(x), model(x))


def changed(change):
    model = mlp()
    (rotation,) = add_rotations(model, ["0"], 2)
    with torch.no_grad():
        change(model, rotation)
    return model


def rotated(model, targets):
    add_rotations(model, targets, 2)
    return model


@pytest.mark.parametrize(
    ("build", "reason"),
    [
        (lambda: rotated(tiny_gpt2(), ["c_attn"]), "is a Conv1D"),
        (lambda: rotated(nn.Sequential(nn.Conv2d(4, 4, 3)), ["0"]), "is a Conv2d"),
        (lambda: rotated(nn.MultiheadAttention(4, 2), ["out_proj"]), "can read the weight"),
        (lambda: rotated(nn.TransformerEncoderLayer(4, 2, 4), ["linear1"]), "can read the weight"),
        (lambda: rotated(nn.Sequential(*[nn.Linear(4, 4)] * 2), ["0"]), "another name"),
        (lambda: changed(lambda _, blocks: blocks[0, 0].neg_()), "reflection"),
        (lambda: changed(lambda _, blocks: blocks.neg_()), "half turn"),
        (lambda: changed(lambda _, blocks: blocks.mul_(0.9)), "off orthogonal"),
        (lambda: changed(lambda model, _: model[0].bias.requires_grad_()), "every rotated layer"),
        (lambda: changed(lambda m, _: setattr(m, "gain", nn.Parameter(torch.ones(1)))), "outside"),
        (lambda: nn.Sequential(changed(lambda *_: 0), wider_blocks()), "one block size"),
    ],
)
def test_what_peft_cannot_hold_is_refused(tmp_path, build, reason):
    with pytest.raises(ValueError, match=f"{reason}.*merge_rotations"):
        export_peft(build(), tmp_path / "adapter")
    assert not any(tmp_path.iterdir())


def wider_blocks():
    model = mlp()
    add_rotations(model, ["0"], 4)
    return model


class Reader(nn.Module):
    def __init__(self, reads):
        super().__init__()
        self.layer, self.reads = nn.Linear(4, 4), reads

    def forward(self, x):
        return x @ self.layer.weight.T if self.reads else self.layer(x)


class HiddenReader(Reader):
    def forward(self, x):
        return sum(each(x) + x @ each.weight for each in self.children())


@pytest.mark.parametrize(
    ("build", "is_run", "is_refused"),
    [
        (lambda: Reader(True), False, True),
        (lambda: Reader(True), True, True),
        (lambda: Reader(False), False, True),
        (lambda: Reader(False), True, False),
        (lambda: HiddenReader(False), True, True),
    ],
)
def test_a_weight_that_the_model_reads_itself_is_refused(tmp_path, build, is_run, is_refused):
    model = rotated(build(), ["layer"])
    assert torch.linalg.svdvals(model.layer.weight).isfinite().all()
    if is_run:
        model(torch.ones(4))
    with pytest.raises(ValueError, match="can read") if is_refused else nullcontext():
        export_peft(model, tmp_path)
    assert any(tmp_path.iterdir()) != is_refused
