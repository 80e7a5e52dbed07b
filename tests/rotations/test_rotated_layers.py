import copy
import pickle

import geoopt
import pytest
import torch
from rotations.rotation_cases import mlp, turn
from torch import nn
from torch.utils._python_dispatch import TorchDispatchMode
from transformers import T5Config, T5EncoderModel
from transformers.pytorch_utils import Conv1D

from torch_slba.rotations import add_rotations, merge_rotations

# A layer, the shape of one example, and the axis of its features.
LAYERS = {
    "linear": (lambda: nn.Linear(8, 20), (3, 8), -1),
    "no bias": (lambda: nn.Linear(8, 20, bias=False), (8,), -1),
    "conv1d": (lambda: Conv1D(20, 8), (3, 8), -1),
    "conv2d": (lambda: nn.Conv2d(8, 6, 3, padding=1, stride=2), (8, 4, 5), 1),
    "grouped": (
        lambda: nn.Conv2d(16, 6, 3, groups=2, padding=1, padding_mode="reflect"),
        (16, 4, 4),
        1,
    ),
}
each_layer = pytest.mark.parametrize("case", LAYERS)
# A small batch is rotated itself; a large one has the weight rotated.
each_side = pytest.mark.parametrize("batch", [1, 40])


@each_layer
@each_side
def test_output_is_the_layer_applied_to_the_rotated_input(case, batch):
    build, shape, axis = LAYERS[case]
    model = nn.Sequential(build()).double()
    original = copy.deepcopy(model)
    (rotation,) = turn(add_rotations(model, ["0"], block_size=4))
    x = torch.randn(batch, *shape, dtype=torch.float64)
    expected = original((x.movedim(axis, -1) @ torch.block_diag(*rotation).T).movedim(-1, axis))
    torch.testing.assert_close(model(x), expected)
    torch.testing.assert_close(merge_rotations(model)(x), expected)


@each_layer
@each_side
@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16, torch.float16])
def test_no_bit_changes_at_the_start(case, batch, dtype):
    build, shape, _ = LAYERS[case]
    model = nn.Sequential(build()).to(dtype)
    x = torch.randn(batch, *shape).to(dtype)
    with torch.no_grad():
        before = model(x)
        (rotation,) = add_rotations(model, ["0"], block_size=4)
        assert torch.equal(model(x), before)
    assert rotation.dtype == torch.float32


@each_side
@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16])
def test_half_precision_follows_float32_and_leaves_the_rotations_wide(dtype, batch):
    model, x = mlp(), torch.randn(batch, 8)
    rotations = turn(add_rotations(model, ["0", "2"], 4))
    values, expected = copy.deepcopy(rotations), model(x)
    close = {"atol": 8 * torch.finfo(dtype).eps, "rtol": 0}
    with torch.autocast("cpu", dtype):
        torch.testing.assert_close(model(x).float(), expected, **close)
    model.to(dtype)
    assert model[0].rotation is rotations[0]
    torch.testing.assert_close(rotations, values, atol=0, rtol=0)
    torch.testing.assert_close(model(x.to(dtype)).float(), expected, **close)
    torch.testing.assert_close(merge_rotations(model)(x.to(dtype)).float(), expected, **close)


def test_empty_unbatched_and_channels_last_inputs():
    model = nn.Sequential(nn.Conv2d(8, 8, 3))
    turn(add_rotations(model, ["0"], 4))
    merged, x = merge_rotations(copy.deepcopy(model)), torch.randn(2, 8, 4, 4)
    for features in (x[:0], x[0], x.to(memory_format=torch.channels_last), x):
        torch.testing.assert_close(model(features), merged(features))
        assert model(features).stride() == merged(features).stride()


class LargestNewTensor(TorchDispatchMode):
    numel = 0

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        result = func(*args, **(kwargs or {}))
        if isinstance(result, torch.Tensor) and not func.is_view:
            self.numel = max(self.numel, result.numel())
        return result


def test_a_large_weight_is_not_copied_even_where_the_model_reads_its_dtype():
    config = T5Config(vocab_size=8, d_model=64, d_ff=256, d_kv=8, num_heads=2, num_layers=1)
    model = T5EncoderModel(config).eval()
    add_rotations(model, ["wi", "wo"], 4)
    with torch.no_grad(), LargestNewTensor() as largest:
        model(torch.tensor([[1, 2, 3]]))
    assert 0 < largest.numel < 64 * 256 / 4


def test_large_activations_are_not_copied():
    model, x = nn.Sequential(nn.Linear(64, 2)), torch.randn(1000, 64)
    add_rotations(model, ["0"], 4)
    with torch.no_grad(), LargestNewTensor() as largest:
        model(x)
    assert largest.numel == 1000 * 2


class ReadsWeight(nn.Module):
    def __init__(self):
        super().__init__()
        self.inner = nn.Linear(8, 8)

    def forward(self, x):
        weight = self.inner.weight
        stacked = torch.cat([weight, weight.data])[4:12]
        return nn.functional.linear(x, weight=weight) + x @ weight.T + x @ stacked.float()


class StandardisedConv(nn.Conv2d):
    def forward(self, x):
        return self._conv_forward(x, self.weight - self.weight.mean(1, keepdim=True), self.bias)


@pytest.mark.parametrize(
    ("build", "target", "shape"),
    [
        (ReadsWeight, "inner", (2, 8)),
        (lambda: nn.Sequential(StandardisedConv(8, 4, 2)), "0", (1, 8, 2, 2)),
    ],
)
def test_code_that_reads_the_weight_sees_the_rotation(build, target, shape):
    model, x = build(), torch.randn(shape)
    by_hand = copy.deepcopy(model)
    (rotation,) = turn(add_rotations(model, [target], 4))
    weight = by_hand.get_submodule(target).weight
    weight.data = torch.einsum("oi...,ij->oj...", weight, torch.block_diag(*rotation))
    torch.testing.assert_close(model(x), by_hand(x))


@pytest.mark.filterwarnings("ignore:.*nested tensors")
@pytest.mark.parametrize("training", [False, True])
@pytest.mark.parametrize("target", ["out_proj", "linear1", "1.linear2", "1.self_attn.out_proj"])
def test_torch_transformers_are_right_on_their_fused_paths_too(target, training):
    layer = nn.TransformerEncoderLayer(8, 2, 16, dropout=0.0, batch_first=True)
    model, x = nn.TransformerEncoder(layer, 2).train(training), torch.randn(2, 5, 8)
    padding = torch.arange(5) >= torch.tensor([[5], [3]])

    @torch.no_grad()
    def output():
        return model(x, src_key_padding_mask=padding)[~padding]

    before = output()
    turn(add_rotations(model, [target], 4))
    rotated = output()
    merge_rotations(model)
    assert (rotated - before).abs().max() > 0.01
    torch.testing.assert_close(rotated, output())


def test_a_write_to_the_computed_weight_is_refused():
    model = mlp()
    add_rotations(model, ["0"], 4)
    with pytest.raises(RuntimeError, match="merge_rotations"):
        model[0].weight.zero_()
    with pytest.raises(RuntimeError, match="merge_rotations"):
        model[0].weight.data = torch.zeros(12, 8)
    with pytest.raises(RuntimeError, match="merge_rotations"):
        model[0].weight *= 2


def reassigned(model):
    other = copy.deepcopy(model).to("meta")
    assert isinstance(other[0].rotation, geoopt.ManifoldParameter)
    other.load_state_dict(copy.deepcopy(model.state_dict()), assign=True)
    return other


@pytest.mark.parametrize(
    "duplicate", [copy.deepcopy, lambda model: pickle.loads(pickle.dumps(model)), reassigned]
)
def test_a_copy_has_its_own_rotations_on_the_manifold(duplicate):
    model, x = mlp(), torch.randn(2, 8)
    rotations = turn(add_rotations(model, ["0", "2"], 4))
    expected, other = model(x), duplicate(model)
    turn(rotations)
    assert torch.equal(other(x), expected)
    assert isinstance(other[0].rotation, geoopt.ManifoldParameter)
    assert isinstance(other[0].rotation.manifold, geoopt.Stiefel)
    assert [p.requires_grad for p in other[0].parameters()] == [False, False, True]


@pytest.mark.skipif(torch.__version__ < "2.7", reason="torch 2.6 cannot trace a ManifoldParameter")
@pytest.mark.plain_calls
def test_a_compiled_model_is_one_graph_and_follows_the_rotations():
    model, x = nn.Sequential(ReadsWeight(), *mlp()), torch.randn(2, 8)
    rotations = add_rotations(model, ["inner", "1"], 4)
    compiled = torch.compile(model, backend="aot_eager", fullgraph=True)
    with torch.no_grad():
        for _ in range(2):
            turn(rotations)
            torch.testing.assert_close(compiled(x), model(x))


@each_side
def test_backpropagation_reaches_the_rotations(batch):
    model, x = mlp().double(), torch.randn(batch, 8, dtype=torch.float64)
    (rotation,) = turn(add_rotations(model, ["0"], 4))
    assert torch.autograd.gradcheck(lambda _: model(x).sum(), [rotation])
