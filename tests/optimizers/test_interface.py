"""Both optimizers keep the habits of torch's own."""

import math

import geoopt
import numpy as np
import pytest
import torch
from optimizers.toy import Toy, same, sphere_point, train, train_to, weights
from processes import run_python
from torch import nn
from torch.optim import lr_scheduler


def test_plain_and_manifold_weights_train_together(make):
    model = Toy()
    assert train_to(0.1, make(model.parameters()), model, 300)
    assert (model.turn.T @ model.turn - torch.eye(3)).abs().max() < 1e-6
    assert abs(model.axis.norm() - 1) < 1e-6


def test_step_returns_the_loss_before_it_and_counts_its_calls(make):
    model, calls = Toy(), []
    optimizer = make(model.parameters())
    for _ in range(3):
        before = model().item()
        assert optimizer.step(lambda: calls.append(1) or model()).item() == before
    assert optimizer.evaluations == len(calls)
    assert optimizer.steps == 3


def test_no_graph_is_built_and_grad_is_left_alone(make):
    model = Toy()
    gradient = model.offset.grad = torch.ones(4)

    def closure():
        loss = model()
        assert not loss.requires_grad
        return loss

    train(make(model.parameters()), closure, 2)
    assert model.offset.grad is gradient
    assert torch.equal(gradient, torch.ones(4))
    assert model.turn.grad is None


@pytest.mark.parametrize("convert", [float, np.float32, torch.Tensor.numpy, lambda x: x[None]])
def test_the_loss_may_be_a_number_or_an_array(make, convert):
    model, reference = Toy(), Toy()
    train(make(model.parameters()), lambda: convert(model()), 5)
    train(make(reference.parameters()), reference, 5)
    assert same(weights(model), weights(reference))


def test_a_seed_fixes_the_run_and_the_global_generator_gives_one(make):
    def run(seed, global_seed):
        torch.manual_seed(global_seed)
        model = Toy()
        train(make(model.parameters(), seed=seed), model, 3)
        return weights(model)

    assert same(run(1, 0), run(1, 5))
    assert not same(run(1, 0), run(2, 0))
    assert same(run(None, 3), run(None, 3))
    assert not same(run(None, 3), run(None, 4))


def test_frozen_parameters_are_left_alone_until_they_thaw(make):
    model = Toy()
    model.offset.requires_grad_(False)
    optimizer = make(model.parameters())

    def closure():
        assert not model.offset.any()
        return model()

    train(optimizer, closure, 3)
    model.offset.requires_grad_(True)
    optimizer.step(model)
    assert model.offset.any()


@pytest.mark.filterwarnings("ignore:.*duplicate parameters")
def test_a_tied_parameter_moves_once(make):
    tied, single = sphere_point(1, 2, 3), sphere_point(1, 2, 3)
    train(make([tied, tied]), lambda: tied[0], 5)
    train(make([single]), lambda: single[0], 5)
    assert torch.equal(tied, single)


def test_each_group_has_its_own_lr(make):
    fast, slow, still = (nn.Parameter(torch.zeros(50)) for _ in range(3))
    rates = ((fast, 1e-2), (slow, 1e-4), (still, 0.0))
    optimizer = make([{"params": [p], "lr": lr} for p, lr in rates])
    train(optimizer, lambda: (fast + slow + still - 1).square().mean(), 10)
    assert fast.norm() > 5 * slow.norm() > 0
    assert not still.any()


def test_each_group_has_its_own_kappa(make):
    hot, cold, used = (nn.Parameter(torch.zeros(200)) for _ in range(3))
    optimizer = make([{"params": [hot], "kappa": 0.01}, {"params": [cold, used]}])
    train(optimizer, lambda: (used - 0.1).square().mean(), 20)
    assert hot.norm() > 5 * cold.norm()


def test_a_group_can_be_added_during_a_run(make):
    model = Toy()
    optimizer = make([model.turn])
    train(optimizer, model, 3)
    optimizer.add_param_group({"params": [model.offset]})
    distances = (optimizer.step(model) and (model.offset - 0.3).norm() for _ in range(200))
    assert any(distance < 0.3 for distance in distances)


SCHEDULES = {
    "warm-up": lambda o: lr_scheduler.LambdaLR(o, lambda step: min(step / 10, 1)),
    "cosine": lambda o: lr_scheduler.CosineAnnealingLR(o, 100),
    "one-cycle": lambda o: lr_scheduler.OneCycleLR(o, 0.02, 101),
    "cyclic": lambda o: lr_scheduler.CyclicLR(o, 1e-5, 0.02, 25),
}


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("name", SCHEDULES)
def test_schedulers_work(make, name):
    model = Toy()
    optimizer = make(model.parameters())
    scheduler, start = SCHEDULES[name](optimizer), model()
    for _ in range(100):
        lr = optimizer.param_groups[0]["lr"]
        optimizer.step(model)
        assert optimizer.report().lr == (lr,)
        scheduler.step()
    assert model() < 0.7 * start


def test_nothing_moves_at_lr_zero(make):
    model = Toy()
    start = weights(model)
    assert make(model.parameters(), lr=0.0, kappa=1.0).step(model) == model()
    assert same(weights(model), start)


def test_each_hook_fires_once_a_step(make):
    model, fired = Toy(), []
    optimizer = make(model.named_parameters())
    optimizer.register_step_pre_hook(lambda *_: fired.append("before"))
    optimizer.register_step_post_hook(lambda *_: fired.append("after"))
    train(optimizer, model, 2)
    assert fired == ["before", "after"] * 2


def test_strided_scalar_complex_and_empty_parameters(make):
    strided = nn.Parameter(torch.zeros(3, 2).T)
    scalar = nn.Parameter(torch.tensor(0.0, dtype=torch.float64))
    wave = nn.Parameter(torch.zeros(2, dtype=torch.complex64))
    goal = torch.arange(6.0).view(2, 3) / 10

    def loss():
        return (strided - goal).square().sum() + (scalar - 0.5) ** 2 + (wave - 0.5j).norm() ** 2

    assert train_to(0.1, make([strided, scalar, wave, nn.Parameter(torch.zeros(0))]), loss, 300)


@pytest.mark.parametrize("canonical", [True, False])
def test_batched_tall_matrices_stay_orthonormal(make, canonical):
    start = torch.linalg.qr(torch.randn(2, 6, 2))[0]
    point = geoopt.ManifoldParameter(start.clone(), manifold=geoopt.Stiefel(canonical=canonical))
    assert train_to(0.2, make([point]), lambda: point[:, 2:].square().sum(), 400)
    assert (point.mT @ point - torch.eye(2)).abs().max() < 1e-6


def test_a_count_comes_back_in_a_dtype_that_every_device_has(make):
    weight = nn.Parameter(torch.ones(3))
    assert same(make([weight]).step(lambda: (weight > 0).sum()), torch.tensor(3.0))


def test_a_program_runs_with_warnings_as_errors():
    program = (
        "import torch, torch_slba; weight = torch.nn.Parameter(torch.ones(2)); "
        "print(torch_slba.AdaptiveSLBA([weight]).step(weight.sum).item())"
    )
    assert run_python("-W", "error", "-c", program).strip() == "2.0"


def test_the_report_is_readable_before_any_step(make):
    report = make(Toy().parameters()).report()
    assert (report.steps, report.evaluations, report.move) == (0, 0, 0)
    assert math.isnan(report.loss)
