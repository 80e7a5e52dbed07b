import copy

import geoopt
import pytest
import torch
from peft import LoraConfig, get_peft_model
from rotations.rotation_cases import mlp, snapshot, tiny_gpt2, turn
from torch import nn
from transformers import GPT2LMHeadModel

from torch_slba.rotations import add_rotations, merge_rotations

TOKENS = torch.arange(12).view(2, 6)


def test_only_the_returned_rotations_train():
    model = mlp()
    rotations = add_rotations(model, ["0", "2"], block_size=4)
    assert [id(p) for p in model.parameters() if p.requires_grad] == list(map(id, rotations))
    assert [p.shape for p in rotations] == [(2, 4, 4), (3, 4, 4)]
    assert all(isinstance(p.manifold, geoopt.Stiefel) for p in rotations)
    assert isinstance(model[0], nn.Linear)
    assert "block_size=4" in repr(model)


@pytest.mark.filterwarnings("ignore:fan_in_fan_out")
@pytest.mark.parametrize(
    "targets",
    [["c_proj"], ["attn.c_proj", "h.1.mlp.c_fc"], {"c_attn"}, r".*\.1\.attn\.c_.*", "all-linear"],
)
def test_targets_match_as_in_peft(targets):
    model = tiny_gpt2()
    peft_model = get_peft_model(copy.deepcopy(model), LoraConfig(target_modules=targets))
    add_rotations(model, targets, 4)
    rotated = [name for name, module in model.named_modules() if hasattr(module, "rotation")]
    assert rotated == peft_model.targeted_module_names


def test_a_target_that_matches_nothing_among_others_is_reported():
    with pytest.warns(UserWarning, match="c_atn"):
        assert len(add_rotations(tiny_gpt2(), ["c_fc", "c_atn"], 4)) == 2


def test_a_layer_used_twice_gets_one_rotation_and_merges():
    shared = nn.Linear(8, 8)
    model, x = nn.Sequential(shared, nn.Tanh(), shared), torch.randn(3, 8)
    assert len(turn(add_rotations(model, ["2"], 4))) == 1
    expected = model(x)
    torch.testing.assert_close(merge_rotations(model)(x), expected)


def awkward_model():
    return nn.ModuleDict(
        {
            "good": nn.Linear(8, 8),
            "odd": nn.Linear(6, 8),
            "attention": nn.MultiheadAttention(8, 2),
            "depthwise": nn.Conv2d(8, 8, 3, groups=8),
            "normed": nn.utils.parametrizations.weight_norm(nn.Linear(8, 8)),
            "complex": nn.Linear(8, 8, dtype=torch.complex64),
        }
    )


@pytest.mark.parametrize(
    ("targets", "block_size", "message"),
    [
        (["ood"], 4, "No layer matches.*'good', 'odd'"),
        ([], 4, "No layer matches"),
        ("out_proj", 4, "whole dotted name"),
        ("*good", 4, "not a valid regular expression"),
        (["good", "odd"], 4, r"width 6 of 'odd'.*\[2, 3, 6\]"),
        (["good", "attention"], 4, "is a MultiheadAttention.*'out_proj'"),
        (["good", "depthwise"], 4, "8 groups"),
        (["good", "normed"], 4, "parametrized"),
        (["good", "complex"], 4, "complex"),
        (["good"], 1, "at least 2"),
        (["good"], 4.0, "integer"),
    ],
)
def test_a_refusal_names_its_cause_and_changes_nothing(targets, block_size, message):
    model = awkward_model()
    before = snapshot(model)
    with pytest.raises(ValueError, match=message):
        add_rotations(model, targets, block_size)
    assert snapshot(model) == before


def test_rotations_are_added_once_and_merged_once():
    model = mlp()
    add_rotations(model, ["0"], 4)
    before = snapshot(model)
    with pytest.raises(ValueError, match="already has rotations"):
        add_rotations(model, ["2"], 4)
    assert snapshot(model) == before
    merge_rotations(model)
    with pytest.raises(ValueError, match="no rotations"):
        merge_rotations(model)
    assert len(add_rotations(model, ["0", "2"], 4)) == 2


def test_a_merged_model_is_an_ordinary_one(tmp_path):
    model = tiny_gpt2()
    original = copy.deepcopy(model)
    turn(add_rotations(model, "all-linear", 8))
    expected = model(TOKENS).logits
    assert (expected - original(TOKENS).logits).abs().max() > 0.1
    merge_rotations(model)

    assert snapshot(model)[0] == snapshot(original)[0]
    assert list(model.state_dict()) == list(original.state_dict())
    for merged, weight in zip(model.parameters(), original.parameters(), strict=True):
        if weight.ndim == 2:
            torch.testing.assert_close(torch.linalg.svdvals(merged), torch.linalg.svdvals(weight))
    model.save_pretrained(tmp_path)
    torch.testing.assert_close(GPT2LMHeadModel.from_pretrained(tmp_path)(TOKENS).logits, expected)


def test_a_tied_head_can_be_rotated_but_merges_only_once_untied():
    model = tiny_gpt2()
    turn(add_rotations(model, ["c_attn", "lm_head"], 4))
    before, expected = snapshot(model), model(TOKENS).logits
    with pytest.raises(ValueError, match=r"'lm_head' is tied to 'transformer\.wte\.weight'"):
        merge_rotations(model)
    assert snapshot(model) == before

    model.transformer.wte.weight = copy.deepcopy(model.transformer.wte.weight)
    torch.testing.assert_close(merge_rotations(model)(TOKENS).logits, expected)


def test_a_tie_through_a_transposed_view_is_seen():
    model = nn.Sequential(nn.Linear(8, 4), nn.Linear(4, 8))
    model[1].weight = nn.Parameter(model[0].weight.T)
    add_rotations(model, ["0"], 4)
    with pytest.raises(ValueError, match="tied"):
        merge_rotations(model)
