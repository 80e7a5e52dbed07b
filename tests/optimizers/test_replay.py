"""Every evaluation of a step sees the same problem, with no help from the user."""

import copy
import random
import threading

import numpy as np
import pytest
import torch
from optimizers.toy import same, train, weights
from torch import nn
from torch.nn.utils.parametrizations import spectral_norm

pytestmark = [pytest.mark.filterwarnings("error::RuntimeWarning"), pytest.mark.plain_calls]

GENERATORS = {
    "python": (random.seed, lambda: random.gauss(0, 1)),
    "numpy": (np.random.seed, np.random.randn),
    "torch": (torch.manual_seed, lambda: torch.randn(()).item()),
}


@pytest.mark.parametrize("name", GENERATORS)
def test_a_global_generator_repeats_within_a_step_and_advances_once(any_optimizer, name):
    seed, draw = GENERATORS[name]
    model, inputs, draws = nn.Linear(3, 1), torch.randn(8, 3), []
    optimizer = any_optimizer(model)
    seed(5)
    *expected, following = [draw() for _ in range(4)]
    seed(5)
    for wanted in expected:
        draws.clear()
        optimizer.step(any_optimizer.closure(lambda: draws.append(draw()) or model(inputs)))
        assert set(draws) == {wanted}
    with pytest.raises(ZeroDivisionError):
        optimizer.step(lambda: draw() / 0)
    assert draw() == following


class Centred(nn.Module):
    """Keeps running statistics in each of the ways that users write them."""

    def __init__(self):
        super().__init__()
        self.register_buffer("replaced", torch.zeros(4))
        self.register_buffer("through_data", torch.zeros(4))
        self.register_buffer("unsaved", torch.zeros(4), persistent=False)
        self.register_buffer("expanded", torch.zeros(1).expand(4))

    def forward(self, inputs):
        self.replaced = 0.9 * self.replaced + 0.1 * inputs.mean(0)
        self.through_data.data.lerp_(inputs.mean(0), 0.1)
        self.unsaved.lerp_(inputs.mean(0), 0.1)
        return inputs - self.replaced - self.through_data - self.unsaved + self.expanded


STATEFUL = {
    "batch-norm": lambda: nn.BatchNorm1d(4),
    "spectral-norm": lambda: spectral_norm(nn.Linear(4, 4)),
    "hand-written": Centred,
}


@pytest.mark.parametrize("name", STATEFUL)
def test_running_statistics_advance_once_a_step_also_after_a_move(any_optimizer, name):
    model = nn.Sequential(nn.Linear(3, 4), STATEFUL[name](), nn.Linear(4, 1))
    optimizer = any_optimizer(model)
    for dtype in (torch.float32, torch.float64, torch.float64):
        inputs, reference = torch.randn(16, 3, dtype=dtype), copy.deepcopy(model.to(dtype))
        with torch.no_grad():
            reference(inputs)
        optimizer.step(any_optimizer.closure(model, inputs))
        assert same(list(model.buffers()), list(reference.buffers()))


def test_a_bad_batch_leaves_the_statistics_of_a_frozen_backbone_alone(any_optimizer):
    backbone, head = nn.BatchNorm1d(3).requires_grad_(False), nn.Linear(3, 1)
    optimizer, inputs = any_optimizer(head), torch.full((8, 3), torch.nan)
    with pytest.warns(RuntimeWarning, match="skipped"):
        optimizer.step(any_optimizer.closure(lambda: head(backbone(inputs))))
    assert same(list(backbone.buffers()), list(nn.BatchNorm1d(3).buffers()))


@pytest.mark.parametrize("how", ["wrapped", "in-place"])
def test_a_compiled_model_keeps_its_statistics_and_compiles_once(make, how):
    model, graphs = nn.Sequential(nn.Linear(3, 4), nn.BatchNorm1d(4)), []
    model, inputs = Doubling(model), torch.randn(8, 3)
    options = {"backend": lambda graph, _: graphs.append(graph) or graph.forward, "fullgraph": True}
    torch.compiler.reset()
    compiled = torch.compile(model, **options) if how == "wrapped" else model
    if how == "in-place":
        model.compile(**options)
    train(make(model.parameters()), lambda: compiled(inputs.clone()).square().mean(), 3)
    assert model.inner[1].num_batches_tracked == 3
    assert len(graphs) == 1


def test_a_compiled_closure_compiles_once(make):
    model, inputs, graphs = nn.Sequential(nn.Linear(3, 1)), torch.randn(8, 3), []
    torch.compiler.reset()

    @torch.compile(backend=lambda graph, _: graphs.append(graph) or graph.forward, fullgraph=True)
    def closure():
        return model(inputs).square().mean()

    train(make(model.parameters()), closure, 3)
    assert len(graphs) == 1


class Doubling(nn.Module):
    """Changes its batch in place."""

    def __init__(self, inner):
        super().__init__()
        self.inner = inner

    def forward(self, inputs=None, batch=None):
        return self.inner((batch.pop("inputs") if inputs is None else inputs).mul_(2))


CALLS = {
    "position": lambda model, batch: model(batch["inputs"]),
    "keyword": lambda model, batch: model(**batch),
    "view": lambda model, batch: model(batch["inputs"][:]),
    "dictionary": lambda model, batch: model(batch=batch),
}


@pytest.mark.parametrize("name", CALLS)
def test_a_batch_that_the_model_changes_is_changed_once(any_optimizer, name):
    model, inputs, seen = Doubling(nn.Linear(3, 1)), torch.ones(8, 3), set()
    model.inner.register_forward_pre_hook(lambda _, args: seen.add(args[0].mean().item()))
    any_optimizer(model).step(any_optimizer.closure(CALLS[name], model, {"inputs": inputs}))
    assert seen == {2.0}
    assert inputs.mean() == 2


def test_a_batch_made_in_inference_mode_is_protected_too(make):
    model = Doubling(nn.Linear(3, 1))
    optimizer = make(model.parameters())
    with torch.inference_mode():
        inputs = torch.ones(8, 3)
        optimizer.step(lambda: model(inputs).sum())
    assert inputs.mean() == 2


def test_a_buffer_that_shares_a_weights_memory_does_not_stop_training(make):
    model, inputs = nn.Linear(3, 1, bias=False), torch.randn(8, 3)
    model.register_buffer("alias", model.weight.data)
    before = weights(model)
    make(model.parameters()).step(lambda: model(inputs).sum())
    assert not same(weights(model), before)


def test_other_threads_and_later_calls_are_not_watched(make):
    model, other, plain_call = nn.Linear(3, 1), nn.BatchNorm1d(3), nn.Module.__call__
    optimizer = make(model.parameters())

    def closure():
        thread = threading.Thread(target=other, args=(torch.eye(3),))
        thread.start()
        thread.join()
        return model(torch.ones(3))

    optimizer.step(closure)
    assert other.num_batches_tracked == optimizer.evaluations
    with pytest.raises(RuntimeError, match="shapes"):
        optimizer.step(lambda: model(torch.ones(2)))
    assert nn.Module.__call__ is plain_call


def test_lowered_matmul_precision_holds_in_the_closure_and_after_the_step(make):
    weight, seen = nn.Parameter(torch.ones(3)), set()
    torch.set_float32_matmul_precision("high")
    try:
        make([weight]).step(lambda: seen.add(torch.get_float32_matmul_precision()) or weight.sum())
        assert seen == {torch.get_float32_matmul_precision()} == {"high"}
    finally:
        torch.set_float32_matmul_precision("highest")


@pytest.mark.skipif(not hasattr(torch.backends, "fp32_precision"), reason="a newer setting")
def test_an_inherited_matmul_precision_stays_inherited(make):
    weight, matmul = nn.Parameter(torch.ones(3)), torch.backends.cuda.matmul
    matmul.fp32_precision = "none"
    with torch.backends.flags(fp32_precision="tf32"):
        make([weight]).step(weight.sum)
        assert matmul.fp32_precision == "tf32"
    assert matmul.fp32_precision != "tf32"
