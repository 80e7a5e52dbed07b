"""Layers that torchao or `quantize_dynamic` has quantized."""

import copy

import pytest
import torch
from integrations.onnx_cases import CLASSES, WIDTH, Encoder, texts
from rotations.rotation_cases import turn
from torch import nn
from torch.nn import functional as F
from torchao import quantization

from torch_slba import LayerwiseSLBA, add_rotations, load_rotations, merge_rotations, save_rotations

pytestmark = pytest.mark.filterwarnings(
    "ignore:.*deprecated", "error::RuntimeWarning", "error:The rotations"
)
FORMATS = {
    "weights": quantization.Int8WeightOnlyConfig,
    "activations": quantization.Int8DynamicActivationInt8WeightConfig,
    "dynamic": None,
}


def network(form=None):
    torch.manual_seed(0)
    model = Encoder(CLASSES)
    if form == "dynamic":
        return torch.ao.quantization.quantize_dynamic(model, {nn.Linear})
    if form is not None:
        quantization.quantize_(model, FORMATS[form]())
    return model


def fall(model, steps, **settings):
    torch.manual_seed(1)
    optimizer, held_out = LayerwiseSLBA(model, seed=0, **settings), texts(64)

    def losses(inputs, labels):
        return F.cross_entropy(model(**inputs).mT, labels, reduction="none")

    before = losses(*held_out).mean().item()
    for batch in [texts() for _ in range(steps)]:
        optimizer.step(lambda batch=batch: losses(*batch))
    return before - losses(*held_out).mean().item()


@pytest.mark.parametrize("form", FORMATS)
def test_rotations_learn_about_as_fast_as_in_floats(form):
    models = network(form), network()
    for model in models:
        add_rotations(model, ["proj", "down"])
    own, plain = (fall(model, 6, guided=True) for model in models)
    assert own > 0.7 * plain > 0.02


def test_a_scale_that_the_batch_shares_lets_the_plain_dither_learn_without_a_warning():
    model = network("dynamic")
    add_rotations(model, ["proj", "down"])
    assert fall(model, 12, guided=False) > 0.1


@pytest.mark.parametrize("form", FORMATS)
@torch.no_grad()
def test_rotations_pass_to_the_float_model_and_back(form, tmp_path):
    model, plain, again, (inputs, _) = network(form), network(), network(form), texts()
    turn(add_rotations(model, "all-linear"))
    save_rotations(model, tmp_path / "r")
    load_rotations(plain, tmp_path / "r")
    assert (model(**inputs) - plain(**inputs)).std() < 0.05 * plain(**inputs).std()
    save_rotations(plain, tmp_path / "r")
    load_rotations(again, tmp_path / "r")
    again.load_state_dict(model.state_dict())
    for other in (again, copy.deepcopy(model)):
        assert torch.equal(other(**inputs), model(**inputs))
    with pytest.raises(ValueError, match="is quantized"):
        merge_rotations(model)


class InNumpy(nn.Module):
    """A body with no parameter, as one in another runtime is."""

    def __init__(self):
        super().__init__()
        self.matrix = torch.randn(8, WIDTH).numpy()

    def forward(self, rows):
        return torch.from_numpy(rows @ self.matrix)


@pytest.mark.parametrize("kind", ["numpy", "dynamic"])
@pytest.mark.parametrize("holds_body", [False, True])
def test_a_frozen_body_runs_once_in_a_step_whatever_runs_it(kind, holds_body):
    rows, labels, head, calls = torch.randn(16, 8), torch.arange(16) % 2, nn.Linear(WIDTH, 2), []
    body, rows = (InNumpy(), rows.numpy()) if kind == "numpy" else (nn.Linear(8, WIDTH), rows)
    body = torch.ao.quantization.quantize_dynamic(nn.Sequential(body), {nn.Linear})
    body[0].register_forward_hook(lambda *_: calls.append(1))
    model = nn.Sequential(body, head)
    optimizer = LayerwiseSLBA(model if holds_body else head, seed=0)
    run = model if holds_body else lambda rows: head(body(rows))
    losses = []
    for _ in range(2):
        calls.clear()
        losses.append(optimizer.step(lambda: F.cross_entropy(run(rows), labels, reduction="none")))
    assert len(calls) == 1
    assert losses[1] < losses[0]
