"""What is trained beside the rotations comes back from their file."""

import copy

import pytest
import torch
from rotations.rotation_cases import mlp, snapshot, tiny_gpt2, turn
from safetensors.torch import load_file
from torch import nn
from torch.optim.swa_utils import AveragedModel

from torch_slba import AdaptiveSLBA, add_rotations, load_rotations, merge_rotations, save_rotations

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
INPUTS = torch.arange(40.0).cos().view(5, 8)


@pytest.fixture
def path(tmp_path):
    return tmp_path / "rotations.safetensors"


def with_new_head(classes=4):
    return nn.Sequential(*mlp(), nn.BatchNorm1d(3), nn.Linear(3, classes)).eval()


def rotated_with_head():
    model = with_new_head()
    turn(add_rotations(model, ["0"], 4))
    return model


def saved_beside(path):
    return {key.removeprefix("trained/") for key in load_file(path) if key.startswith("trained/")}


def train_head(model):
    model[4].requires_grad_()
    optimizer = AdaptiveSLBA(model.parameters())
    for _ in range(3):
        optimizer.step(lambda: model(INPUTS).square().mean())


def train_head_then_freeze(model):
    train_head(model)
    model.requires_grad_(False)


def replace_head_then_freeze(model):
    model[4] = nn.Linear(3, 4).requires_grad_(False)


@pytest.mark.parametrize("train", [train_head, train_head_then_freeze, replace_head_then_freeze])
def test_a_new_head_comes_back_and_is_saved_again(path, train):
    model, other = rotated_with_head(), with_new_head()
    train(model)
    save_rotations(model, path)
    load_rotations(other, path)
    assert torch.equal(other(INPUTS), model(INPUTS))
    assert other[4].weight.requires_grad == model[4].weight.requires_grad
    save_rotations(other, path)
    assert saved_beside(path) == {"4.weight", "4.bias"}


def test_norms_and_their_running_statistics_come_back(path):
    model, other = rotated_with_head(), with_new_head()
    model[3].weight.requires_grad_().data.mul_(2)
    model.train()(INPUTS)
    train_head(model.eval())
    save_rotations(model, path)
    load_rotations(other, path)
    torch.testing.assert_close(other.state_dict(), model.state_dict(), rtol=0, atol=0)


def test_the_trained_weight_of_a_rotated_layer_comes_back(path):
    model, other = mlp(), mlp()
    turn(add_rotations(model, ["0"], 4))
    model[0].frozen_weight.requires_grad_().data.mul_(2)
    save_rotations(model, path)
    load_rotations(other, path)
    assert torch.equal(other(INPUTS), model(INPUTS))


def test_a_trained_tied_weight_stays_tied(path):
    model, other, tokens = tiny_gpt2(), tiny_gpt2(), torch.randint(24, (2, 4))
    other.load_state_dict(model.state_dict())
    add_rotations(model, ["c_attn"])
    model.lm_head.weight.requires_grad_().data.mul_(2)
    save_rotations(model, path)
    load_rotations(other, path)
    assert other.lm_head.weight is other.transformer.wte.weight
    assert torch.equal(other(tokens).logits, model(tokens).logits)


@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16, torch.float64])
def test_a_cast_is_not_training(path, dtype):
    save_rotations(rotated_with_head().to(dtype), path)
    assert saved_beside(path) == set()


def test_frozen_parts_outside_the_rotated_one_are_not_saved(path):
    model = nn.Sequential(mlp(), nn.Linear(3, 3).requires_grad_(False), nn.Linear(3, 2))
    add_rotations(model[0], ["0"], 4)
    save_rotations(model, path)
    assert saved_beside(path) == {"2.weight", "2.bias"}


def test_a_random_head_that_was_never_trained_is_reported(path):
    save_rotations(rotated_with_head(), path)
    with pytest.warns(UserWarning, match=r"other values of the frozen \['4.weight', '4.bias'\]"):
        load_rotations(with_new_head(), path)


@pytest.mark.parametrize(
    ("build", "message"),
    [(mlp, "no '4.weight', which was trained"), (lambda: with_new_head(2), r"\[2, 3\], not \[4")],
)
def test_a_model_without_that_head_is_refused_and_untouched(path, build, message):
    model, other = rotated_with_head(), build()
    train_head(model)
    save_rotations(model, path)
    before = snapshot(other)
    with pytest.raises(ValueError, match=message):
        load_rotations(other, path)
    assert snapshot(other) == before


def plane_turn(angle):
    return torch.linalg.matrix_exp(torch.tensor([[0.0, -angle], [angle, 0.0]])).expand(4, 2, 2)


def averaged():
    """The mean of turns by 0.2 and 1 radians, which is cos(0.4) times a turn by 0.6."""
    model = mlp()
    (rotation,) = add_rotations(model, ["0"], 2)
    average = AveragedModel(model)
    for angle in (0.2, 1.0):
        rotation.data.copy_(plane_turn(angle))
        average.update_parameters(model)
    return average


def test_averaged_rotations_are_saved_as_the_rotation_between_them(path):
    with pytest.warns(UserWarning, match="a mean of rotations is not a rotation"):
        save_rotations(averaged(), path)
    (rotation,) = load_rotations(mlp(), path)
    torch.testing.assert_close(rotation.data, plane_turn(0.6))


def test_merging_averaged_rotations_warns_of_a_cure_that_works():
    average = averaged()
    with pytest.warns(UserWarning, match=r"not its singular values.*proj_\(\)"):
        merge_rotations(copy.deepcopy(average))
    with torch.no_grad():
        average.module[0].rotation.proj_()
    merged = merge_rotations(average).module[0].weight
    torch.testing.assert_close(merged, mlp()[0].weight @ torch.block_diag(*plane_turn(0.6)))


def test_a_rotation_that_is_not_finite_does_not_replace_a_good_file(path):
    model = rotated_with_head()
    save_rotations(model, path)
    good = path.read_bytes()
    model[0].rotation.data[0, 0, 0] = torch.nan
    with pytest.raises(ValueError, match="NaN"):
        save_rotations(model, path)
    assert path.read_bytes() == good
