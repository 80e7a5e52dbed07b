"""Every kind of parameter trains, alone, from one default."""

import geoopt
import pytest
import torch
from layerwise.layerwise_cases import disturbed, mlp, remaining_share, saved, squared_errors, train
from torch import nn
from torch.nn import functional as F

from torch_slba import LayerwiseSLBA, add_rotations
from torch_slba.layerwise.contracts.sites import Kind


class Formula(nn.Module):
    """A function of its input and of parameters with these values."""

    def __init__(self, function, *values):
        super().__init__()
        self.function = function
        self.values = nn.ParameterList(values)

    def forward(self, inputs):
        return self.function(inputs, *self.values)


class Attention(nn.Module):
    def __init__(self):
        super().__init__()
        self.attention = nn.MultiheadAttention(4, 2, batch_first=True)

    def forward(self, inputs):
        return self.attention(inputs, inputs, inputs)[0]


class Keys(nn.Module):
    def __init__(self):
        super().__init__()
        self.keys = nn.Linear(4, 4, bias=False)

    def forward(self, inputs):
        return F.scaled_dot_product_attention(inputs[:, :1], self.keys(inputs), inputs)


def on(manifold, *shape):
    return geoopt.ManifoldParameter(manifold.projx(0.3 * torch.randn(shape)), manifold)


def with_weight(layer, manifold):
    layer.weight = on(manifold, *layer.weight.shape)
    return layer


def rotated(layer):
    model = nn.Sequential(layer)
    add_rotations(model, "0", block_size=2)
    return model


def conv1d_of_transformers():
    from transformers.pytorch_utils import Conv1D

    layer = Conv1D(3, 4)
    nn.init.normal_(layer.weight)
    return layer


def normal(*shape):
    return lambda: torch.randn(shape)


def tokens():
    return torch.randint(6, (32, 2))


ROWS, TEXTS, IMAGES = normal(32, 4), normal(32, 3, 4), normal(32, 4, 4, 4)
DIRECT = Kind.DIRECT
CASES = {
    "linear": (lambda: nn.Linear(4, 3), ROWS, Kind.MATRIX),
    "conv1d_of_transformers": (conv1d_of_transformers, TEXTS, Kind.TRANSPOSED),
    "conv1d": (lambda: nn.Conv1d(3, 2, 2), TEXTS, Kind.MATRIX),
    "conv2d": (lambda: nn.Conv2d(4, 4, 3, padding=1, groups=2), IMAGES, Kind.MATRIX),
    "layer_norm": (lambda: nn.LayerNorm(4), TEXTS, Kind.GAIN),
    "rms_norm": (lambda: nn.RMSNorm(4), TEXTS, Kind.GAIN),
    "group_norm": (lambda: nn.GroupNorm(2, 4), IMAGES, Kind.GAIN),
    "instance_norm": (lambda: nn.InstanceNorm2d(4, affine=True), IMAGES, Kind.GAIN),
    "batch_norm": (lambda: nn.BatchNorm2d(4), IMAGES, Kind.GAIN),
    "written_gain": (lambda: Formula(lambda x, g: g * x, torch.ones(4)), TEXTS, Kind.GAIN),
    "written_bias": (lambda: Formula(lambda x, b: x + b, torch.zeros(4)), ROWS, Kind.MATRIX),
    "transpose": (lambda: Formula(lambda x, w: x @ w.T, torch.randn(3, 4)), ROWS, Kind.MATRIX),
    "columns": (lambda: Formula(lambda x, w: (w @ x.T).T, torch.randn(3, 4)), ROWS, Kind.MATRIX),
    "embedding": (lambda: nn.Embedding(6, 3), tokens, Kind.TABLE),
    "keys": (Keys, TEXTS, Kind.MATRIX),
    "rotation": (lambda: rotated(nn.Linear(4, 4)), TEXTS, Kind.ROTATION),
    "rotated_conv": (lambda: rotated(nn.Conv2d(4, 4, 2)), IMAGES, Kind.ROTATION),
    "stiefel": (lambda: with_weight(nn.Linear(4, 6), geoopt.Stiefel()), ROWS, Kind.MATRIX),
    "sphere": (lambda: with_weight(nn.Linear(4, 3), geoopt.Sphere()), ROWS, Kind.MATRIX),
    "frame": (lambda: Formula(torch.matmul, on(geoopt.Stiefel(), 4, 2)), ROWS, Kind.TRANSPOSED),
    "ball": (lambda: with_weight(nn.Embedding(6, 3), geoopt.PoincareBall()), tokens, Kind.TABLE),
    "attention": (Attention, TEXTS, DIRECT),
    "scalar": (lambda: Formula(lambda x, t: x * t.exp(), torch.tensor(0.5)), ROWS, DIRECT),
    "complex": (lambda: Formula(lambda x, z: (x * z).imag, torch.randn(4) * 1j), ROWS, DIRECT),
    "transposed_conv": (lambda: nn.ConvTranspose1d(3, 2, 2), TEXTS, DIRECT),
}


@pytest.mark.parametrize("name", CASES)
def test_it_trains(name):
    build, draw, kind = CASES[name]
    model = build()
    trained = {name for name, parameter in model.named_parameters() if parameter.requires_grad}
    teacher = disturbed(model, trained, size=0.2 if name == "ball" else 0.5)
    # Keys feel only the small part of the dither that differs between tokens.
    assert remaining_share(model, teacher, draw, steps=200 if name == "keys" else 60) < 0.3
    optimizer = LayerwiseSLBA(model)
    optimizer.step(squared_errors(model, draw(), 0))
    assert kind in {site["kind"] for site, _ in saved(optimizer, "moves")}
    assert optimizer.report().constraint_error < 1e-5


@pytest.mark.filterwarnings("ignore:.*torch.jit.*")
def test_a_parameter_used_out_of_sight_trains():
    model = mlp(4, 3)
    teacher = disturbed(model)
    assert remaining_share(torch.jit.script(model), teacher, ROWS) < 0.3


def test_an_unused_parameter_stays_and_is_tried_ever_more_seldom():
    model = nn.ModuleList([nn.Linear(4, 1), nn.Linear(4, 1)])
    before, optimizer = model[1].weight.clone(), LayerwiseSLBA(model)
    for _ in range(5):
        optimizer.step(squared_errors(model[0], ROWS(), 1))
    assert torch.equal(model[1].weight, before)
    # One more repeats the first centre, one checks the rows, and one the readout.
    # The unused one is tried in the first, second and fifth steps.
    # In the first and the fifth, two measure the radius and two look for a term of no example.
    assert optimizer.evaluations == 5 * 9 + 3 + 3 + 2 * 4


@pytest.mark.parametrize("settings", [{}, {"kappa": 100.0, "weight_decay": 0.1}])
@pytest.mark.parametrize("table", [nn.Embedding, nn.EmbeddingBag])
def test_padding_and_unused_rows_stay(table, settings):
    model = table(9, 3, padding_idx=2)
    before, optimizer = model.weight.clone(), LayerwiseSLBA(model, **settings)
    for _ in range(5):
        optimizer.step(squared_errors(model, 1 + tokens(), 1))
    moved = (model.weight != before).any(1).nonzero().flatten().tolist()
    assert moved == [1, 3, 4, 5, 6]


def test_a_tied_table_trains_through_both_of_its_uses():
    model = nn.Sequential(nn.Embedding(6, 4), nn.Linear(4, 6, bias=False))
    model[1].weight = model[0].weight
    assert remaining_share(model, disturbed(model), tokens) < 0.1


def test_lora_trains_from_its_zero_start():
    from peft import LoraConfig, get_peft_model

    base = mlp(4, 8, 3)
    teacher = disturbed(base, {"0.weight"})
    model = get_peft_model(base, LoraConfig(r=4, target_modules=["0"]))
    assert remaining_share(model, teacher, ROWS) < 0.2


def test_a_loss_that_takes_derivatives_of_the_model_trains():
    model = mlp(1, 4, 1)

    def closures():
        points = torch.rand(16, 1, requires_grad=True)

        @torch.enable_grad()
        def residuals():
            return (torch.autograd.grad(model(points).sum(), points)[0][:, 0] - 1).square()

        return residuals

    before = closures()().mean()
    train(LayerwiseSLBA(model, seed=0), closures, 60)
    assert closures()().mean() < 0.1 * before


@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16])
def test_half_precision_learns_with_no_wider_copy(dtype):
    model = mlp(4, 8, 3, dtype=dtype)
    assert remaining_share(model, disturbed(model), lambda: ROWS().to(dtype)) < 0.1
    wide = nn.Linear(512, 512, dtype=dtype)
    optimizer = LayerwiseSLBA(wide)
    optimizer.step(squared_errors(wide, torch.randn(2, 512, dtype=dtype), 0))
    [(_, state)] = saved(optimizer, "moves")
    assert sum(tensor.numel() for tensor in state["statistics"]) < wide.weight.numel() / 7
    assert not any(isinstance(v, torch.Tensor) for v in optimizer.state[wide.weight].values())
