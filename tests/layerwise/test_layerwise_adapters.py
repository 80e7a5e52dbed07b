"""Adapters and unusual layers train through their layers, or are reported as slow."""

import warnings
from copy import deepcopy

import pytest
import torch
import transformers
from layerwise.layerwise_cases import cosine, saved, squared_errors, train
from peft import IA3Config, OFTConfig, inject_adapter_in_model
from torch import nn
from torch.nn.functional import cross_entropy

from torch_slba import LayerwiseSLBA, add_rotations
from torch_slba.layerwise.contracts.parameters import TrainedParameters
from torch_slba.layerwise.contracts.sites import Kind

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")

WRITERS = ["o_proj", "down_proj"]
TOKENS = torch.randint(16, (32, 2), generator=torch.Generator().manual_seed(0))


def language_model(family="Llama", **settings):
    torch.manual_seed(0)
    config = getattr(transformers, f"{family}Config")(
        vocab_size=16, hidden_size=16, intermediate_size=16, num_hidden_layers=1, head_dim=8,
        num_attention_heads=2, num_key_value_heads=2, initializer_range=0.3,
        tie_word_embeddings=False, pad_token_id=None, **settings,
    )  # fmt: skip
    return transformers.AutoModelForCausalLM.from_config(config).eval()


def with_oft(model, targets=WRITERS, **settings):
    config = OFTConfig(oft_block_size=8, r=0, target_modules=targets, **settings)
    return inject_adapter_in_model(config, model)


def losses_of(model):
    return lambda: cross_entropy(model(TOKENS).logits.mT, (TOKENS + 3) % 16, reduction="none")


def fall(model, steps, **settings):
    """How far the loss falls, and the kinds of the sites that were dithered."""
    closure, optimizer = losses_of(model), LayerwiseSLBA(model, seed=0, **settings)
    before = closure().mean().item()
    train(optimizer, lambda: closure, steps)
    return before - closure().mean().item(), {site["kind"] for site, _ in saved(optimizer, "moves")}


@pytest.mark.parametrize("guided", [True, False])
def test_oft_trains_as_well_as_our_rotations(guided):
    ours = language_model().requires_grad_(False)
    add_rotations(ours, WRITERS, block_size=8)
    ours, theirs = (fall(m, 10, guided=guided) for m in (ours, with_oft(language_model())))
    assert theirs[0] > 0.8 * ours[0] > 0.1
    assert theirs[1] == ours[1] <= {Kind.ROTATION}


def adapter_and_geometry(**settings):
    model = with_oft(nn.Sequential(nn.Linear(16, 2)), ["0"], **settings).double()
    (member,) = TrainedParameters(LayerwiseSLBA(model).param_groups, model)
    return model[0].oft_R["default"].requires_grad_(False), member.geometry


@pytest.mark.parametrize("is_series", [True, False])
@pytest.mark.parametrize("is_shared", [True, False])
def test_a_move_of_the_oft_weight_turns_the_outputs_as_asked(is_series, is_shared):
    adapter, geometry = adapter_and_geometry(use_cayley_neumann=is_series, block_share=is_shared)
    inputs, turns = torch.eye(16).double(), 1e-6 * torch.randn(2, 8, 8).double()
    turns = turns - turns.mT
    made = turns.mean(0).expand(2, 8, 8) if is_shared else turns

    def changes():
        before = adapter(inputs)
        adapter.weight += geometry.change_for(adapter.weight, turns)
        return adapter(inputs) - before, before @ torch.block_diag(*made).T

    torch.testing.assert_close(*changes(), rtol=0, atol=1e-10)
    adapter.weight.normal_(std=0.1)
    assert cosine(*changes()) > 0.97


def test_the_series_of_oft_is_kept_from_blowing_up():
    adapter, geometry = adapter_and_geometry()
    turns = torch.randn(2, 8, 8).double()
    for _ in range(20):
        adapter.weight += geometry.change_for(adapter.weight, turns - turns.mT)
    stretches = torch.linalg.svdvals(adapter.get_weight())
    assert 0.59 < stretches.min() < stretches.max() <= 1


@pytest.mark.parametrize("is_series", [True, False])
def test_weight_decay_returns_oft_to_the_identity(is_series):
    model = with_oft(nn.Sequential(nn.Linear(8, 1)), ["0"], use_cayley_neumann=is_series)
    weight, inputs = model[0].oft_R["default"].weight, torch.randn(16, 8)
    weight.data.normal_(std=0.1)
    before, closure = weight.norm().item(), squared_errors(model, inputs, inputs[:, :1])
    train(LayerwiseSLBA(model, weight_decay=100), lambda: closure, 10)
    assert weight.norm() < before / 2


def test_ia3_is_a_gain():
    model = inject_adapter_in_model(IA3Config(target_modules=["v_proj", "down_proj"],
        feedforward_modules=["down_proj"]), language_model())  # fmt: skip
    gain, kinds = fall(model, 10, guided=False)
    assert gain > 0.1 and kinds == {Kind.GAIN}


def test_gemmas_norms_are_gains():
    model = language_model("Gemma")
    for name, parameter in model.named_parameters():
        parameter.requires_grad_("norm" in name)
    gain, kinds = fall(model, 10, guided=False)
    assert gain > 0.1 and kinds == {Kind.GAIN}


def test_a_shifted_gain_that_is_then_changed_in_place_is_dithered_itself():
    model, inputs = nn.ParameterList([torch.zeros(4)]), torch.randn(32, 4)

    def closure():
        gain = 1 + model[0]
        gain.mul_(-2)
        return (inputs * gain + inputs).square().mean(1)

    train(LayerwiseSLBA(model), lambda: closure, 60)
    torch.testing.assert_close(model[0].data, torch.full((4,), -0.5), rtol=0, atol=0.1)


def test_fused_experts_are_reported_as_slow_once():
    model = language_model("Mixtral", num_local_experts=4)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        fall(model, 2, guided=False, probes=2)
    (message,) = (str(each.message) for each in caught if each.category is RuntimeWarning)
    assert "experts.gate_up_proj" in message and "slower" in message


def test_a_parameter_without_a_layer_is_dithered_in_its_own_precision_under_autocast():
    model = nn.MultiheadAttention(32, 2).requires_grad_(False)
    add_rotations(model, ["out_proj"], block_size=8)
    probed = []

    def closure(model, is_cast):
        with torch.autocast("cpu", enabled=is_cast):
            probed.append(model.out_proj.rotation.clone())
        return probed[-1].flatten(1).cumsum(1)[:2].square().sum(1)

    for twin, is_cast in ((deepcopy(model), False), (model, True)):
        LayerwiseSLBA(twin, probes=2, seed=0).step(lambda: closure(twin, is_cast))  # noqa: B023
    half = len(probed) // 2
    assert not all(torch.equal(probed[0], each) for each in probed[:half])
    torch.testing.assert_close(probed[half:], probed[:half], rtol=0, atol=0)
