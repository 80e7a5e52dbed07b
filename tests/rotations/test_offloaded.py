"""Models whose weights Accelerate fetches for each pass."""

import pytest
import torch
from accelerate import cpu_offload, disk_offload
from accelerate.hooks import remove_hook_from_submodules
from peft import LoraConfig, get_peft_model
from rotations.rotation_cases import (
    ADAPTERS,
    OPTIMIZERS,
    TARGETS,
    adapt,
    fit,
    losses,
    tiny_llama,
    trainable,
    turn,
)
from transformers import AutoModelForCausalLM

from torch_slba import add_rotations, load_rotations, merge_rotations, save_rotations
from torch_slba.rotations import onload_trainable

CPU = torch.device("cpu")
pytestmark = pytest.mark.filterwarnings("error:The rotations")


def by_device_map(folder):
    tiny_llama().save_pretrained(folder / "model")
    places = {"model.layers.1": "disk", "lm_head": "disk"} | {
        f"model.{name}": "cpu" for name in ("embed_tokens", "layers.0", "norm", "rotary_emb")
    }
    return AutoModelForCausalLM.from_pretrained(
        folder / "model", device_map=places, offload_folder=folder
    )


def by_whole_blocks(folder):
    return cpu_offload(tiny_llama(), CPU, preload_module_classes=["LlamaMLP"])


@pytest.fixture(params=[by_device_map, by_whole_blocks])
def offloaded(request, tmp_path):
    return request.param(tmp_path)


def is_offloaded(model):
    return any(p.is_meta for name, p in model.named_parameters() if "1.mlp.up_proj" in name)


@pytest.mark.parametrize("optimizer", OPTIMIZERS)
def test_rotations_train_as_on_the_model_in_memory(offloaded, optimizer):
    expected = fit(adapt(tiny_llama(), "rotations"), optimizer, 4)
    assert fit(adapt(offloaded, "rotations"), optimizer, 4) == pytest.approx(expected, rel=1e-4)
    assert expected[-1] < expected[0]
    assert is_offloaded(offloaded)


@pytest.mark.parametrize("optimizer", OPTIMIZERS)
def test_lora_on_an_offloaded_model_is_given_values_and_trains(tmp_path, optimizer):
    model, plain = adapt(by_device_map(tmp_path), "lora"), adapt(tiny_llama(), "lora")
    parameters = onload_trainable(model)
    torch.testing.assert_close(losses(model), losses(plain))
    for own, other in zip(parameters, trainable(plain), strict=True):
        assert bool(own.any()) == bool(other.any())
        other.data.copy_(own)
    assert fit(model, optimizer, 4) == pytest.approx(fit(plain, optimizer, 4), rel=1e-4)
    assert is_offloaded(model)


@pytest.mark.parametrize("optimizer", OPTIMIZERS)
@pytest.mark.parametrize("adapter", ADAPTERS)
def test_adapters_that_were_offloaded_too_are_refused_with_a_cure(tmp_path, adapter, optimizer):
    model = disk_offload(adapt(tiny_llama(), adapter), tmp_path, CPU)
    with pytest.raises(ValueError, match="onload_trainable"):
        fit(model, optimizer, 1)
    onload_trainable(model)
    expected = fit(adapt(tiny_llama(), adapter), optimizer, 4)
    assert fit(model, optimizer, 4) == pytest.approx(expected, rel=1e-4)
    assert is_offloaded(model)


@pytest.mark.parametrize(("build", "start"), [(by_device_map, False), (by_whole_blocks, True)])
def test_an_adapter_that_cannot_be_given_values_is_refused(tmp_path, build, start):
    config = LoraConfig(target_modules=TARGETS, init_lora_weights=start)
    model = get_peft_model(build(tmp_path), config)
    before = list(map(id, model.parameters()))
    with pytest.raises(ValueError, match="before offloading"):
        onload_trainable(model)
    assert list(map(id, model.parameters())) == before


def test_a_trained_head_passes_between_offloaded_and_plain_models(offloaded, tmp_path):
    plain, again, path = tiny_llama(), tiny_llama(), tmp_path / "r"
    turn(add_rotations(plain, TARGETS))
    plain.lm_head.weight.requires_grad_().data.mul_(2)
    save_rotations(plain, path)
    load_rotations(offloaded, path)
    for _ in range(2):
        torch.testing.assert_close(losses(offloaded), losses(plain))
    save_rotations(offloaded, path)
    load_rotations(again, path)
    assert torch.equal(losses(again), losses(plain))


def test_a_merge_is_refused_until_the_weights_are_back_in_memory():
    model = cpu_offload(tiny_llama(), CPU)
    turn(add_rotations(model, TARGETS))
    expected = losses(model)
    with pytest.raises(ValueError, match="is offloaded"):
        merge_rotations(model)
    remove_hook_from_submodules(model)
    torch.testing.assert_close(losses(merge_rotations(model)), expected)
