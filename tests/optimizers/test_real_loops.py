"""Randomness, running statistics, low precision and compilation."""

import copy

import geoopt
import pytest
import torch
from optimizers.toy import Toy, same, train, train_to, weights
from torch import nn

from torch_slba import SLBA


def test_randomness_is_the_same_within_a_step_and_differs_between_steps(make):
    model, draws = Toy(), []
    optimizer = make(model.parameters())
    expected = torch.rand(3, generator=torch.Generator().manual_seed(0)).tolist()
    for wanted in expected:
        draws.clear()
        optimizer.step(lambda: draws.append(torch.rand(()).item()) or model())
        assert set(draws) == {wanted}


def test_the_global_generator_is_untouched(make):
    model = Toy()
    optimizer = make(model.parameters(), kappa=10.0)
    before = torch.get_rng_state()
    train(optimizer, model, 3)
    assert torch.equal(torch.get_rng_state(), before)


def test_batch_norm_updates_once_a_step_from_the_unperturbed_weights(make):
    model = nn.Sequential(nn.Linear(3, 4), nn.Dropout(0.3), nn.BatchNorm1d(4), nn.Linear(4, 1))
    optimizer = make(model.parameters(), buffers=model.buffers())
    inputs = torch.randn(16, 3)
    for _ in range(3):
        reference = copy.deepcopy(model)
        with torch.random.fork_rng():
            reference(inputs)
        optimizer.step(lambda: model(inputs).square().mean())
        assert same(list(model.buffers()), list(reference.buffers()))
    assert model[2].num_batches_tracked == 3


@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16])
def test_half_precision_trains_on_single_precision_masters(make, dtype):
    model = Toy(dtype)
    optimizer = make(model.parameters())
    assert train_to(0.1, optimizer, model, 300)
    master = optimizer.state[model.turn]["master"]
    assert master.dtype == torch.float32
    assert torch.equal(model.turn, master.to(dtype))
    assert optimizer.report().constraint_error < 1e-6


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
def test_weights_loaded_between_steps_are_respected(make, dtype):
    model = Toy(dtype)
    optimizer = make(model.parameters())
    train(optimizer, model, 50)
    model.load_state_dict(Toy(dtype).state_dict())
    model.offset.data.fill_(-1)
    loaded = model()
    assert optimizer.step(model) == loaded
    assert model.offset.max() < -0.5


def test_a_model_may_change_dtype_between_steps(make):
    model = nn.Linear(4, 1)
    optimizer = make(model.parameters())
    for dtype in (torch.float32, torch.bfloat16, torch.float64):
        model.to(dtype)
        before = weights(model)
        train(optimizer, lambda: (model.weight - 1).square().sum(), 5)
        assert model.weight.dtype == dtype
        assert not same(weights(model), before)


def test_autocast_around_step_is_the_same_as_autocast_inside_the_closure(make):
    inputs, targets = torch.randn(32, 8), torch.randn(32, 8)

    def run(outside):
        layer = nn.Linear(8, 8, bias=False)
        layer.weight = geoopt.ManifoldParameter(torch.eye(8), manifold=geoopt.Stiefel())
        optimizer = make(layer.parameters())

        def closure():
            if outside:
                return (layer(inputs) - targets).square().mean()
            with torch.autocast("cpu", torch.bfloat16):
                return (layer(inputs) - targets).square().mean()

        with torch.autocast("cpu", torch.bfloat16, enabled=outside):
            losses = train(optimizer, closure, 30)
            assert torch.is_autocast_enabled("cpu") == outside
        assert losses[-1] < losses[0]
        return layer.weight

    weight = run(outside=True)
    assert torch.equal(weight, run(outside=False))
    assert (weight.T @ weight - torch.eye(8)).abs().max() < 1e-6


@pytest.mark.skipif(torch.__version__ < "2.7", reason="torch 2.6 cannot trace a ManifoldParameter")
@pytest.mark.plain_calls
def test_a_compiled_model_trains_without_recompiling(make):
    model, reference, graphs = Toy(), Toy(), []
    torch.compiler.reset()
    compiled = torch.compile(model, backend=lambda graph, _: graphs.append(graph) or graph.forward)
    train(make(compiled.parameters()), compiled, 5)
    train(make(reference.parameters()), reference, 5)
    assert len(graphs) == 1
    assert same(weights(model), weights(reference))


def test_a_step_runs_under_inference_mode(make):
    model, reference = Toy(torch.bfloat16), Toy(torch.bfloat16)
    optimizer = make(model.parameters())
    with torch.inference_mode():
        optimizer.step(model)
    optimizer.step(model)
    train(make(reference.parameters()), reference, 2)
    assert same(weights(model), weights(reference))


def test_float32_steps_do_not_drift():
    point = geoopt.ManifoldParameter(torch.eye(16), manifold=geoopt.Stiefel())
    optimizer = SLBA([point], lr=0.01, kappa=1.0, substeps=3, seed=0)
    train(optimizer, point.trace, 1000)
    # If their rounding errors added up, these steps would reach 2e-6.
    assert (point.T @ point - torch.eye(16)).abs().max() < 6e-7
