import sys
from pathlib import Path

import pytest
import torch
from rotations.rotation_cases import mlp, snapshot, tiny_gpt2, turn
from safetensors import safe_open
from safetensors.torch import load_file, save_file
from torch import nn

from torch_slba.rotations import add_rotations, load_rotations, merge_rotations, save_rotations

VERSION_1 = Path(__file__).with_name("version_1.safetensors")


def test_the_version_1_file_still_loads():
    """The file holds a turn by 0.5 radians in each pair of the first layer's inputs."""
    model, x = mlp(), torch.randn(5, 8)
    load_rotations(model, VERSION_1)
    pairs = torch.view_as_complex(x.view(5, 4, 2)) * torch.tensor(0.5j).exp()
    torch.testing.assert_close(model(x), mlp()(torch.view_as_real(pairs).view(5, 8)))


def test_a_round_trip_is_exact_and_freezes_the_model(tmp_path):
    model, x, path = mlp(), torch.randn(5, 8), tmp_path / "new folder" / "r.safetensors"
    turn(add_rotations(model, ["0", "2"], 4))
    save_rotations(torch.compile(model, backend="eager"), path)
    other = mlp()
    rotations = load_rotations(other, str(path))
    assert torch.equal(other(x), model(x))
    assert [id(p) for p in other.parameters() if p.requires_grad] == list(map(id, rotations))
    assert list(path.parent.iterdir()) == [path]


def test_the_file_does_not_grow_with_the_weights(tmp_path):
    model = nn.Sequential(nn.Linear(64, 4096))
    (rotation,) = add_rotations(model, ["0"])
    save_rotations(model, tmp_path / "r")
    assert (tmp_path / "r").stat().st_size < rotation.nbytes + 1000


def test_loading_over_rotations_keeps_the_parameter_objects():
    model = mlp()
    (rotation,) = add_rotations(model, ["0"], 2)
    assert load_rotations(model, VERSION_1)[0] is rotation
    assert rotation[0, 1, 0].item() == pytest.approx(0.4794255)


@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16, torch.float64])
def test_the_same_model_is_recognised_in_another_precision(dtype):
    (rotation,) = load_rotations(mlp().to(dtype), VERSION_1)
    assert rotation.dtype == torch.promote_types(dtype, torch.float32)


def rotated(targets, block_size):
    model = mlp()
    add_rotations(model, targets, block_size)
    return model


def merged():
    model = mlp()
    load_rotations(model, VERSION_1)
    return merge_rotations(model)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (tiny_gpt2, "another model.*no layer '0'"),
        (lambda: nn.Sequential(nn.Linear(8, 5)), r"shape \[5, 8\], not \[12, 8\]"),
        (lambda: nn.Sequential(nn.Linear(8, 12)), "other values"),
        (merged, "merged into it already"),
        (lambda: rotated(["0"], 4), "2 blocks of size 4"),
        (lambda: rotated(["0", "2"], 2), "different layers"),
    ],
)
def test_another_model_is_refused_and_untouched(build, message):
    model = build()
    before = snapshot(model)
    with pytest.raises(ValueError, match=message):
        load_rotations(model, VERSION_1)
    assert snapshot(model) == before


def test_rotations_can_be_carried_to_other_weights_on_request():
    assert len(load_rotations(nn.Sequential(nn.Linear(8, 12)), VERSION_1, check_weights=False)) == 1


@pytest.mark.parametrize(
    ("tensors", "metadata", "message"),
    [
        ({}, {"version": "3"}, "version 3.*Upgrade"),
        ({}, {"format": "pt"}, "not a rotations file"),
        ({}, {"weight_shapes": '{"2": [3, 12]}'}, "damaged"),
        ({"0.rotation": torch.ones(4, 2, 2)}, {}, "not orthogonal"),
        ({"0.rotation": torch.full((4, 2, 2), torch.nan)}, {}, "not orthogonal"),
    ],
)
def test_a_foreign_or_damaged_file_is_refused(tmp_path, tensors, metadata, message):
    with safe_open(VERSION_1, "pt") as file:
        save_file(load_file(VERSION_1) | tensors, tmp_path / "r", file.metadata() | metadata)
    model = mlp()
    with pytest.raises(ValueError, match=message):
        load_rotations(model, tmp_path / "r")
    assert snapshot(model) == snapshot(mlp())


def test_a_truncated_or_missing_file_is_refused(tmp_path):
    (tmp_path / "r").write_bytes(VERSION_1.read_bytes()[:-10])
    with pytest.raises(ValueError, match="damaged"):
        load_rotations(mlp(), tmp_path / "r")
    with pytest.raises(FileNotFoundError):
        load_rotations(mlp(), tmp_path)


def test_without_safetensors_the_error_names_the_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "safetensors.torch", None)
    with pytest.raises(ImportError, match="`rotations` extra"):
        load_rotations(mlp(), VERSION_1)
