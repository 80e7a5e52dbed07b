"""Resuming the Hugging Face Trainer, for each way that transformers and PEFT save a model."""

import pytest
import torch
import transformers
from integrations.trainer_cases import OPTIMIZERS, make_trainer, rotated_gpt2, sentences, using
from peft import LoraConfig, get_peft_model
from rotations.rotation_cases import tiny_gpt2
from safetensors.torch import load_file, save_model

from torch_slba import SLBA, AdaptiveSLBA, LayerwiseSLBA
from torch_slba.integrations.transformers import SLBATrainer
from torch_slba.rotations import add_rotations, load_rotations, pretrained, save_rotations

SIZE = {"hidden_size": 8, "num_hidden_layers": 1, "num_attention_heads": 2, "intermediate_size": 8}


def vit():
    config = transformers.ViTConfig(image_size=4, patch_size=2, initializer_range=0.5, **SIZE)
    return transformers.ViTForImageClassification(config)


def rotated_vit():
    model = vit()
    add_rotations(model, "all-linear", 4)
    return model


def mixtral():
    experts = {"num_local_experts": 2, "num_experts_per_tok": 2, "num_key_value_heads": 2}
    config = transformers.MixtralConfig(vocab_size=24, **experts, **SIZE)
    return transformers.MixtralForCausalLM(config)


def lora_gpt2():
    return get_peft_model(tiny_gpt2(), LoraConfig(task_type="CAUSAL_LM", fan_in_fan_out=True))


def lora_resnet():
    """PEFT saves neither the running statistics nor a head that is unfrozen by hand."""
    config = transformers.ResNetConfig(embedding_size=4, hidden_sizes=[4], depths=[1])
    model = transformers.ResNetForImageClassification(config)
    model = get_peft_model(model, LoraConfig(r=2, target_modules=["embedder.convolution"]))
    model.classifier.requires_grad_(True)
    return model


def rotated_head():
    model = tiny_gpt2()
    add_rotations(model, ["lm_head", "c_proj"], 4)
    return model


def pictures():
    return [{"pixel_values": torch.randn(3, 4, 4), "labels": index % 2} for index in range(14)]


RUNS = {
    "rotations": (lambda: rotated_gpt2(dropout=True), sentences),
    "tied rotations": (rotated_head, sentences),
    "tied weights": (tiny_gpt2, sentences),
    "renamed keys": (vit, pictures),
    "renamed rotations": (rotated_vit, pictures),
    "fused experts": (mixtral, sentences),
    "lora": (lora_gpt2, sentences),
    "lora beside other state": (lora_resnet, pictures),
}


def train(build, rows, folder, checkpoint=None, optimizer=LayerwiseSLBA, keywords=(), **settings):
    """The model's state after four steps, with a checkpoint after two."""
    torch.manual_seed(0)
    model = build()
    defaults = {
        "max_steps": 4, "save_steps": 2, "save_strategy": "steps", "lr_scheduler_type": "cosine",
        "gradient_accumulation_steps": 2, "train_sampling_strategy": "random",
    }  # fmt: skip
    keywords = using(optimizer, **{} if optimizer is SLBA else {"probes": 3}) | dict(keywords)
    trainer = make_trainer(model, rows, folder, keywords=keywords, **defaults | settings)
    trainer.train(checkpoint and str(folder / checkpoint))
    return model.state_dict()


def is_same(state, other):
    return all(torch.equal(state[name], other[name]) for name in state)


@pytest.mark.parametrize(
    ("case", "optimizer"),
    [(case, OPTIMIZERS[0]) for case in RUNS] + [("renamed keys", o) for o in OPTIMIZERS[1:]],
)
def test_a_resumed_run_is_exact(tmp_path, case, optimizer):
    build, rows = RUNS[case][0], RUNS[case][1]()
    whole = train(build, rows, tmp_path, optimizer=optimizer)
    torch.manual_seed(0)
    assert not is_same(whole, build().state_dict())
    assert is_same(train(build, rows, tmp_path, "checkpoint-2", optimizer), whole)


class PreferringEarlier(SLBATrainer):
    def evaluate(self, *args, **kwargs):
        return super().evaluate(*args, **kwargs) | {"eval_earliness": -self.state.global_step}


@pytest.mark.parametrize("case", ["renamed keys", "renamed rotations", "lora beside other state"])
def test_the_best_checkpoint_is_loaded_at_the_end(tmp_path, case):
    build, rows = RUNS[case][0], RUNS[case][1]()
    best = train(
        build, rows, tmp_path, keywords={"eval_dataset": rows[:2]}, max_steps=2, save_steps=1,
        eval_strategy="steps", load_best_model_at_end=True, metric_for_best_model="earliness",
        trainer_class=PreferringEarlier,
    )  # fmt: skip
    assert is_same(best, train(build, rows, tmp_path, max_steps=1))


def test_a_checkpoint_repeats_only_what_trainer_would_not_load(tmp_path):
    train(tiny_gpt2, sentences(), tmp_path / "gpt2", max_steps=1)
    assert not (tmp_path / "gpt2/checkpoint-1/trained.safetensors").exists()
    state = train(vit, pictures(), tmp_path, max_steps=1)
    own, added = (
        load_file(tmp_path / f"checkpoint-1/{n}.safetensors") for n in ("model", "trained")
    )
    assert added.keys() == state.keys() - own.keys() != set()


def test_a_foreign_or_damaged_checkpoint_is_refused(tmp_path):
    def wider():
        config = transformers.ViTConfig(
            image_size=4, patch_size=2, **SIZE | {"intermediate_size": 9}
        )
        return transformers.ViTForImageClassification(config)

    train(vit, pictures(), tmp_path, max_steps=1)
    with pytest.raises(ValueError, match="Build the model as it was built"):
        train(wider, pictures(), tmp_path, "checkpoint-1")
    path = tmp_path / "checkpoint-1/trained.safetensors"
    path.write_bytes(path.read_bytes()[:-10])
    with pytest.raises(ValueError, match="is damaged"):
        train(vit, pictures(), tmp_path, "checkpoint-1")


def test_a_run_saved_without_weight_decay_continues_without(tmp_path):
    rows = pictures()
    whole = train(vit, rows, tmp_path)
    with pytest.warns(UserWarning, match="continues without"):
        assert is_same(train(vit, rows, tmp_path, "checkpoint-2", weight_decay=0.1), whole)


def test_a_checkpoint_opens_as_the_trained_model(tmp_path):
    model, tokens = rotated_gpt2().eval(), torch.arange(8)[None]
    model.load_state_dict(train(rotated_gpt2, sentences(), tmp_path))
    opened = type(model).from_pretrained(tmp_path / "checkpoint-4")
    torch.testing.assert_close(opened(tokens).logits, model(tokens).logits)


def test_a_run_of_the_earlier_defaults_resumes_exactly(tmp_path):
    """It had AdaptiveSLBA, an "all-linear" that reached the head, and unmerged weights."""

    def build(targets="all-linear"):
        config = transformers.RobertaConfig(vocab_size=24, initializer_range=0.5, **SIZE)
        model = transformers.RobertaForSequenceClassification(config)
        add_rotations(model, targets, 4)
        return model

    def earlier():
        return build(["query", "key", "value", "dense", "out_proj"])

    rows = [{"input_ids": row["input_ids"], "labels": i % 2} for i, row in enumerate(sentences())]
    whole = train(earlier, rows, tmp_path, keywords=using(AdaptiveSLBA))
    torch.manual_seed(0)
    load_rotations(model := earlier(), tmp_path / "checkpoint-2/rotations.safetensors")
    save_model(model, tmp_path / "checkpoint-2/model.safetensors")
    save_rotations(model, tmp_path / "checkpoint-2/rotations.safetensors")
    resumed = train(
        build, rows, tmp_path, "checkpoint-2", keywords={"optimizer_cls_and_kwargs": None}
    )
    assert is_same(whole, resumed)


def test_a_model_that_no_folder_can_hold_still_resumes_and_loses_nothing(tmp_path, monkeypatch):
    monkeypatch.setattr(pretrained, "find_spec", lambda _: None)
    whole = train(rotated_head, sentences(), tmp_path)
    assert not (tmp_path / "checkpoint-2/config.json").exists()
    assert is_same(train(rotated_head, sentences(), tmp_path, "checkpoint-2"), whole)
    with pytest.raises(ValueError, match="pip install peft"):
        make_trainer(rotated_head(), sentences(), tmp_path).save_model()
    assert (tmp_path / "rotations.safetensors").exists()
