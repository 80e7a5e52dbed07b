"""Whatever is saved opens as the trained model, with the other library alone."""

import copy
import shutil
import warnings

import pytest
import torch
from architectures import READING, WRITING, assert_same_outputs, logits_of, save_base
from peft import LoraConfig, PeftModel
from rotations.rotation_cases import snapshot, turn
from transformers import AutoModelForSequenceClassification, BitsAndBytesConfig

from torch_slba.rotations import (
    add_rotations,
    export_peft,
    load_rotations,
    merge_rotations,
    pretrained,
    save_rotations,
)

FOUR_BITS = {"quantization_config": BitsAndBytesConfig(load_in_4bit=True), "device_map": "cpu"}


def opener(family, tmp_path):
    # On some processors, bitsandbytes' kernels take no narrower layers.
    wide = {"hidden_size": 64, "intermediate_size": 64, "head_dim": 32, "initializer_range": 0.1}
    model_class = save_base(family, tmp_path / "base", **wide if family == "llama" else {})
    if family in READING:
        model_class = AutoModelForSequenceClassification
    return lambda folder, **settings: model_class.from_pretrained(tmp_path / folder, **settings)


def trained(model, targets="all-linear", size=0.1):
    turn(add_rotations(model, targets, 8), size)
    return model


@pytest.mark.parametrize("family", WRITING | READING)
def test_a_folder_and_an_adapter_open_as_the_trained_model(tmp_path, family):
    load = opener(family, tmp_path)
    model = load("base")
    untrained, wanted = logits_of(model), logits_of(trained(model))
    assert (wanted - untrained).abs().max() > 0.01 * wanted.abs().max()
    before = snapshot(model)
    model.save_pretrained(tmp_path / "saved")
    assert snapshot(model) == before
    opened, report = load("saved", output_loading_info=True)
    assert not any(report.values())
    assert_same_outputs(opened, wanted)
    load_rotations(opened, tmp_path / "saved/rotations.safetensors")
    assert all(map(torch.equal, opened.parameters(), model.parameters()))

    try:
        export_peft(model, tmp_path / "adapter")
    except ValueError as error:
        # Only some releases of Mamba read that weight themselves.
        assert {"gpt2": "is a Conv1D", "mamba": "dt_proj' and skip"}[family] in str(error)
    else:
        assert family != "gpt2"
        assert_same_outputs(PeftModel.from_pretrained(load("base"), tmp_path / "adapter"), wanted)


@pytest.mark.parametrize("family", ["roberta", "distilbert", "deberta", "modernbert"])
def test_all_linear_spares_a_head_and_an_adapter_holds_a_rotated_one(tmp_path, family):
    load = opener(family, tmp_path)
    model = trained(load("base"))
    names = [name for name, p in model.named_parameters() if p.requires_grad]
    assert all(name.startswith(f"{model.base_model_prefix}.") for name in names)
    model = load("base")
    trained(model, [n for n, m in model.named_modules() if isinstance(m, torch.nn.Linear)])
    wanted = logits_of(model)
    export_peft(model, tmp_path / "adapter")
    assert_same_outputs(PeftModel.from_pretrained(load("base"), tmp_path / "adapter"), wanted)


@pytest.mark.parametrize("form", ["part", "copy", "shards", "given state", "bfloat16", "offloaded"])
def test_every_form_of_a_model_is_saved_merged(tmp_path, form):
    load = opener("llama", tmp_path)
    places = {"model": "disk", "lm_head": "cpu"}
    settings = {
        "bfloat16": {"dtype": "bfloat16"},
        "offloaded": {"device_map": places, "offload_folder": tmp_path / "offload"},
    }
    model = load("base", **settings.get(form, {}))
    trained(model.model if form == "part" else model)
    model = copy.deepcopy(model) if form == "copy" else model
    given = {"shards": {"max_shard_size": 9000}, "given state": {"state_dict": model.state_dict()}}
    with warnings.catch_warnings(action="ignore" if form == "offloaded" else "error"):
        model.save_pretrained(tmp_path / "saved", **given.get(form, {}))
    opened = load("saved")
    assert_same_outputs(opened, logits_of(model), 0.05 if form == "bfloat16" else 1e-4)
    load_rotations(opened, tmp_path / "saved/rotations.safetensors")
    assert_same_outputs(opened, logits_of(model), 1e-6)


@pytest.mark.parametrize("size", [1e-4, 0.1])
@pytest.mark.parametrize("folder", ["base", "saved"])
def test_the_rotations_file_alone_serves_the_merged_model_and_the_base(tmp_path, folder, size):
    load = opener("llama", tmp_path)
    model = trained(load("base"), size=size)
    model.save_pretrained(tmp_path / "saved")
    path = shutil.copy(tmp_path / "saved/rotations.safetensors", tmp_path)
    opened = load(folder)
    for _ in range(2):
        load_rotations(opened, path)
        assert_same_outputs(opened, logits_of(model), 1e-5)
    save_rotations(opened, path)
    load_rotations(base := load("base", **FOUR_BITS), path)
    assert_same_outputs(base, logits_of(model), 0.7)


def test_a_merged_folder_that_is_quantized_as_it_opens_is_not_rotated_twice(tmp_path):
    load = opener("llama", tmp_path)
    trained(load("base"), size=0.005).save_pretrained(tmp_path / "saved")
    for folder, is_turned in {"saved": False, "base": True}.items():
        rotation, *_ = load_rotations(
            load(folder, **FOUR_BITS), tmp_path / "saved/rotations.safetensors"
        )
        assert torch.equal(rotation[0], torch.eye(8)) != is_turned


@pytest.mark.parametrize(
    ("family", "targets", "settings"),
    [("llama", "all-linear", FOUR_BITS), ("gpt2", ["c_proj", "lm_head"], {})],
    ids=["quantized", "tied"],
)
def test_what_cannot_be_merged_is_an_adapter_in_the_folder(tmp_path, family, targets, settings):
    load = opener(family, tmp_path)
    model = trained(load("base", **settings), targets)
    with pytest.warns(UserWarning, match="Install PEFT wherever"):
        model.save_pretrained(tmp_path / "saved")
    shutil.move(tmp_path / "saved", tmp_path / "moved")
    opened = load("moved")
    assert_same_outputs(opened, logits_of(model), 0.02)
    load_rotations(opened, tmp_path / "moved/rotations.safetensors")
    assert list(map(type, opened.modules())) == list(map(type, model.modules()))
    assert_same_outputs(opened, logits_of(model), 1e-6)

    plain = load("base")
    plain.save_pretrained(tmp_path / "moved")
    assert_same_outputs(load("moved"), logits_of(plain))


def test_what_nothing_can_hold_is_refused_and_nothing_is_written(tmp_path, monkeypatch):
    def refused(model, message):
        with pytest.raises(ValueError, match=message):
            model.save_pretrained(tmp_path / "saved")
        assert not (tmp_path / "saved").exists()

    load = opener("gpt2", tmp_path)
    adapted = load("base")
    adapted.add_adapter(LoraConfig(target_modules=["c_attn"], fan_in_fan_out=True))
    refused(trained(adapted, ["c_fc"]), "has a PEFT adapter too")
    tied = trained(load("base"), ["lm_head"], 0)
    tied.lm_head.rotation.data.neg_()
    refused(tied, "half turn.*save_rotations")
    monkeypatch.setattr(pretrained, "find_spec", lambda _: None)
    refused(tied, "pip install peft")


def test_an_adapter_accounts_for_weights_that_a_merge_has_changed(tmp_path):
    load = opener("llama", tmp_path)
    model = trained(merge_rotations(trained(load("base"), ["o_proj"])), ["down_proj"])
    export_peft(model, tmp_path / "adapter")
    adapted = PeftModel.from_pretrained(load("base"), tmp_path / "adapter")
    assert_same_outputs(adapted, logits_of(model))
    model.save_pretrained(tmp_path / "saved")
    load_rotations(opened := load("saved"), tmp_path / "saved/rotations.safetensors")
    with pytest.raises(ValueError, match="a weight that its checkpoint lacks"):
        export_peft(opened, tmp_path / "twice")


def test_a_model_and_an_adapter_never_share_a_folder(tmp_path):
    model = trained(opener("llama", tmp_path)("base"))
    export_peft(model, tmp_path / "adapter")
    model.save_pretrained(tmp_path / "saved")
    with pytest.raises(ValueError, match="holds an adapter"):
        model.save_pretrained(tmp_path / "adapter")
    with pytest.raises(ValueError, match="rotate again"):
        export_peft(model, tmp_path / "saved")


def test_merged_weights_that_are_loaded_into_a_rotated_model_replace_its_rotations(tmp_path):
    load = opener("llama", tmp_path)
    merged, model = merge_rotations(trained(load("base"))), trained(load("base"))
    wanted = logits_of(model)
    model.load_state_dict(load("base").state_dict(), strict=False)
    assert_same_outputs(model, wanted)
    model.load_state_dict(merged.state_dict(), strict=False)
    assert_same_outputs(model, logits_of(merged))
