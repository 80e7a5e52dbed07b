import copy
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch
from rotations.rotation_cases import turn
from torch import nn
from torch.autograd import forward_ad
from transformers.pytorch_utils import Conv1D

from torch_slba.rotations import add_rotations, scratch

LAYERS = {
    "linear": (lambda: nn.Linear(12, 20), (3, 12)),
    "conv1d": (lambda: Conv1D(20, 12), (3, 12)),
    "conv2d": (lambda: nn.Conv2d(12, 6, 3, padding=1), (12, 4, 5)),
    "grouped": (lambda: nn.Conv2d(24, 6, 3, groups=2, padding=1), (24, 4, 4)),
}


@pytest.fixture(autouse=True)
def loans(monkeypatch):
    """Lends to tensors of any size, from nothing, and lists where each loan lies."""
    addresses, borrow = [], scratch.borrow

    def record(like):
        loan = borrow(like)
        addresses.append(loan[0].data_ptr())
        return loan

    monkeypatch.setattr(scratch, "_FEWEST_BYTES", 1)
    monkeypatch.setattr(scratch, "_per_thread", type(scratch._per_thread)())
    monkeypatch.setattr(scratch, "borrow", record)
    return addresses


def two_layers():
    model = nn.Sequential(nn.Linear(12, 12), nn.Linear(12, 12))
    turn(add_rotations(model, ["0", "1"], 4))
    return model


@pytest.mark.parametrize("case", LAYERS)
@pytest.mark.parametrize("batch", [1, 40])
@pytest.mark.parametrize("dtype", [torch.float64, torch.float32, torch.bfloat16])
def test_scratch_changes_no_bit_and_no_layout(case, batch, dtype, loans):
    build, shape = LAYERS[case]
    model = nn.Sequential(build()).to(dtype)
    turn(add_rotations(model, ["0"], 3))
    x = torch.randn(batch, *shape).to(dtype)
    expected = model(x)
    assert not loans
    with torch.no_grad():
        output = model(x)
        model(-x)
    assert len(loans) == 2
    assert torch.equal(output, expected)
    assert output.stride() == expected.stride()


def test_all_layers_and_passes_share_one_piece_of_memory(loans):
    model, x = two_layers(), torch.randn(5, 12)
    with torch.inference_mode():
        first = model(x)
    with torch.no_grad():
        assert torch.equal(model(x), first)
    assert loans == loans[:1] * 4


@torch.no_grad()
def test_a_weight_that_the_user_holds_is_never_overwritten():
    model = two_layers()
    weight = model[0].weight.detach()
    values = copy.deepcopy(weight.tolist())
    model(torch.randn(40, 12))
    assert weight.tolist() == values


def test_each_thread_has_its_own(loans):
    run = torch.no_grad()(two_layers())
    run(torch.randn(5, 12))
    with ThreadPoolExecutor(1) as pool:
        pool.submit(run, torch.randn(5, 12)).result()
    assert loans[0] == loans[1] != loans[2] == loans[3]


@torch.no_grad()
def test_transforms_that_ignore_no_grad_still_work():
    model, x, direction = two_layers(), torch.randn(2, 5, 12), torch.randn(2, 5, 12)
    torch.testing.assert_close(torch.vmap(model)(x), model(x))
    # The model is affine, so a difference is its derivative.
    derivative = model(x + direction) - model(x)
    torch.testing.assert_close(torch.func.jvp(model, (x,), (direction,))[1], derivative)
    with forward_ad.dual_level():
        output = model(forward_ad.make_dual(x, direction))
        torch.testing.assert_close(forward_ad.unpack_dual(output).tangent, derivative)
