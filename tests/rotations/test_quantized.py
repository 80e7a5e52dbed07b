"""Models that transformers quantizes with bitsandbytes."""

import sys
from copy import copy

import pytest
import torch
from rotations.rotation_cases import (
    ADAPTERS,
    OPTIMIZERS,
    TARGETS,
    adapt,
    fit,
    losses,
    snapshot,
    tiny_llama,
    turn,
)
from transformers import AutoModelForCausalLM, BitsAndBytesConfig

from torch_slba import add_rotations, load_rotations, merge_rotations, save_rotations

# The narrowest that the 4-bit kernels take.
WIDTH = 64
NF4 = {"load_in_4bit": True, "bnb_4bit_quant_type": "nf4", "bnb_4bit_use_double_quant": True}
FORMATS = {
    "nf4": NF4,
    "nf4, repacked": NF4,
    "int8": {"load_in_8bit": True},
}
pytestmark = pytest.mark.filterwarnings("error:The rotations")


def imitate_avx512_bf16(patch):
    """On such a CPU, bitsandbytes repacks a weight for a kernel that computes in bfloat16."""
    from bitsandbytes import functional, nn

    def kernel(inputs, packed, out=None, state=None):
        state = copy(state)
        state.original_nested = False
        state.absmax = state.absmax.T.float().flatten()
        weight, state = functional._convert_weight_packed_for_cpu_inverse(packed, state)
        weight = functional.dequantize_4bit(weight, state).bfloat16().float()
        return (inputs.bfloat16().float() @ weight.T).bfloat16().to(inputs.dtype)

    patch.setattr(nn.modules, "has_avx512bf16", lambda: True)
    patch.setattr(functional, "gemv_4bit", kernel)


@pytest.fixture(params=FORMATS)
def quantized(request, tmp_path_factory, monkeypatch):
    with pytest.MonkeyPatch.context() as patch:
        # Or the import would download a kernel.
        patch.setitem(sys.modules, "kernels", None)
        pytest.importorskip("bitsandbytes")
    if request.param == "nf4, repacked":
        imitate_avx512_bf16(monkeypatch)
    folder = tmp_path_factory.mktemp("llama")
    tiny_llama(WIDTH).save_pretrained(folder)
    return lambda: AutoModelForCausalLM.from_pretrained(
        folder, quantization_config=BitsAndBytesConfig(**FORMATS[request.param]), device_map="cpu"
    )


@torch.no_grad()
def test_a_quantized_layer_meets_the_rotated_input(quantized):
    layer, plain = (quantized().model.layers[0].mlp.up_proj for _ in range(2))
    x = torch.randn(3, WIDTH)
    (rotation,) = add_rotations(layer, [""], 8)
    assert torch.equal(layer(x), plain(x))
    turn([rotation])
    torch.testing.assert_close(
        layer(x), plain(x @ torch.block_diag(*rotation).T), atol=0.02, rtol=0
    )
    assert (layer(x) - plain(x)).abs().max() > 1


@pytest.mark.parametrize("optimizer", OPTIMIZERS)
@pytest.mark.parametrize("adapter", ADAPTERS)
def test_adapters_learn_about_as_fast_as_on_the_plain_model(quantized, adapter, optimizer):
    def gain(model):
        before = losses(model).mean()
        fit(model, optimizer, 5)
        return before - losses(model).mean()

    assert gain(adapt(quantized(), adapter)) > gain(adapt(tiny_llama(WIDTH), adapter)) / 2 > 0.02


@pytest.mark.parametrize("optimizer", OPTIMIZERS)
def test_a_step_measures_the_real_loss(quantized, optimizer):
    model = adapt(quantized(), "rotations")
    before = losses(model).mean().item()
    assert fit(model, optimizer, 1) == pytest.approx([before], rel=1e-6)


def test_rotations_pass_between_the_quantized_and_the_plain_model(quantized, tmp_path):
    model, plain, again, path = quantized(), tiny_llama(WIDTH), quantized(), tmp_path / "r"
    rotations = turn(add_rotations(model, TARGETS))
    save_rotations(model, path)
    assert all(map(torch.equal, load_rotations(plain, path), rotations))
    save_rotations(plain, path)
    load_rotations(again, path)
    assert torch.equal(losses(again), losses(model))


@pytest.mark.parametrize("after_a_pass", [False, True])
def test_the_file_of_a_quantized_model_refuses_other_weights(quantized, tmp_path, after_a_pass):
    model, other = quantized(), tiny_llama(WIDTH)
    if after_a_pass:
        losses(model)
    add_rotations(model, TARGETS)
    save_rotations(model, tmp_path / "r")
    for parameter in other.parameters():
        parameter.data.neg_()
    with pytest.raises(ValueError, match="other values"):
        load_rotations(other, tmp_path / "r")


def test_a_merge_is_refused(quantized):
    model = adapt(quantized(), "rotations")
    before = snapshot(model)
    with pytest.raises(ValueError, match=r"is quantized.*load the model plainly"):
        merge_rotations(model)
    assert snapshot(model) == before
