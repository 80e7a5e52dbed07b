"""Settings that users bring from Adam either work or get a warning."""

import warnings

import pytest
import torch
from optimizers.toy import train
from torch import nn
from torch.optim import lr_scheduler

from torch_slba import SLBA, AdaptiveSLBA

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


def test_weight_decay_ends_at_the_ridge_solution(any_optimizer):
    inputs = torch.randn(64, 3)
    targets = inputs @ torch.tensor([[0.6], [-0.4], [0.2]])
    model = nn.Linear(3, 1, bias=False)
    optimizer = any_optimizer(model, weight_decay=2.0)
    closure = any_optimizer.closure(lambda: model(inputs) - targets)
    path = []
    for _ in range(400):
        expected_loss = closure().mean().item()
        assert optimizer.step(closure).item() == pytest.approx(expected_loss)
        path.append(model.weight.detach().clone())
    ridge = torch.linalg.solve(inputs.T @ inputs / 64 + torch.eye(3), inputs.T @ targets / 64)
    assert (torch.stack(path[200:]).mean(0) - ridge.T).abs().max() < 0.04


@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128])
@pytest.mark.parametrize("maximize", [False, True])
def test_a_groups_weight_decay_is_the_penalty_in_each_chains_loss(make, dtype, maximize):
    def run(decay, penalty, sign):
        decayed, free = (nn.Parameter(torch.full((2, 3), 0.5, dtype=dtype)) for _ in range(2))
        groups = [{"params": [decayed], "weight_decay": decay}, {"params": [free]}]

        def closure():
            loss = (decayed + free - 2).abs().square().sum(1)
            return sign * loss + penalty / 2 * decayed.abs().square().sum(1)

        train(make(groups, chains=2, maximize=sign < 0), closure, 10)
        return torch.stack([decayed, free])

    torch.testing.assert_close(run(3.0, 0.0, -1 if maximize else 1), run(0.0, 3.0, 1))


def test_the_penalty_of_large_weights_does_not_round_away_its_slope():
    weight = nn.Parameter(torch.ones(100_000))
    optimizer = AdaptiveSLBA([weight], weight_decay=1.0, probes=32, seed=0)
    optimizer.step(lambda: 0.0)
    # The norm of the gradient, estimated from 31 directions.
    assert optimizer.report().slope == pytest.approx(100_000**0.5, rel=4 / 62**0.5)


def test_maximize_climbs_and_reports_the_closures_own_value(any_optimizer):
    model, inputs = nn.Linear(3, 2), torch.randn(8, 3)
    optimizer, errors = any_optimizer(model, maximize=True), any_optimizer.closure(model, inputs)
    start = -errors().mean().item()
    rewards = train(optimizer, lambda: -errors(), 60)
    assert rewards[0].item() == pytest.approx(start)
    assert optimizer.report().loss == pytest.approx(rewards[-1].item())
    assert 0.8 * start < rewards[-1] <= 0


def test_one_group_may_maximize_while_another_minimizes(make):
    low, high = nn.Parameter(torch.zeros(3)), nn.Parameter(torch.zeros(3))
    climbing = {"params": [high], "maximize": True, "weight_decay": 2.0}
    optimizer = make([{"params": [low]}, climbing])
    train(optimizer, lambda: (low - 0.5).square().sum() - (high - 1).square().sum(), 300)
    # Both have their saddle at 0.5. AdaptiveSLBA is slow to get there, since it sees no progress.
    assert (torch.cat([low, high]) - 0.5).abs().max() < (0.15 if make.func is SLBA else 0.4)


def test_a_group_with_a_frame_cannot_maximize_alone():
    low, high = nn.Parameter(torch.zeros(2)), nn.Parameter(torch.zeros(2))
    climbing = {"params": [high], "maximize": True, "frame": lambda _: torch.eye(2)}
    with pytest.raises(ValueError, match="Negate the loss"):
        SLBA([{"params": [low]}, climbing]).step(lambda: low @ high)


@pytest.mark.parametrize("setting", [{"weight_decay": -1}, {"maximize": "yes"}], ids=str)
def test_a_bad_value_is_named(any_optimizer, setting):
    with pytest.raises(ValueError, match=next(iter(setting))):
        any_optimizer(nn.Linear(2, 1), **setting)


@pytest.mark.parametrize(
    ("key", "value"), [("betas", (0.9, 0.99)), ("momentum", 0.9), ("weight_deacy", 0.1)]
)
def test_a_group_key_that_does_nothing_gets_a_warning(any_optimizer, key, value):
    model = nn.Linear(2, 1)
    with pytest.warns(RuntimeWarning, match=f"'{key}'.*weight_decay"):
        any_optimizer(model, [{"params": model.parameters(), key: value}])
    optimizer = any_optimizer(
        model, [{"params": model.parameters(), "name": "head", "fused": None}]
    )
    optimizer.param_groups[0][key] = value
    with pytest.warns(RuntimeWarning, match=key):
        optimizer.step(any_optimizer.closure(model, torch.randn(4, 2)))


def rate_warnings(recipe, lr, schedule=None, set_rates=()):
    model, rates = nn.Linear(2, 1), iter(set_rates)
    optimizer, closure = recipe(model, lr=lr), recipe.closure(model, torch.randn(4, 2))
    scheduler = schedule and schedule(optimizer)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        for _ in range(4):
            group = optimizer.param_groups[0]
            group["lr"] = next(rates, group["lr"])
            optimizer.step(closure)
            if scheduler:
                scheduler.step()
    return [str(warning.message) for warning in caught]


def warm_up(optimizer):
    return lr_scheduler.LinearLR(optimizer, 1e-4, total_iters=1000)


@pytest.mark.parametrize(
    "run", [{"lr": 2e-5}, {"lr": 2e-5, "schedule": warm_up}, {"lr": 0.03, "set_rates": [2e-5]}]
)
def test_a_rate_for_adam_gets_one_warning(self_tuning, run):
    (message,) = rate_warnings(self_tuning, **run)
    assert "lr=2e-05" in message


@pytest.mark.parametrize(
    "run",
    [
        {"schedule": warm_up},
        {
            "schedule": lambda optimizer: lr_scheduler.OneCycleLR(
                optimizer, 0.03, 99, div_factor=1e4
            )
        },
        {"schedule": lambda optimizer: lr_scheduler.ExponentialLR(optimizer, 0.01)},
        {"set_rates": [1e-5, 2e-5, 3e-5, 4e-5]},
        {"set_rates": [0.03, 1e-5]},
    ],
)
def test_a_warm_up_or_a_decay_gets_none(any_optimizer, run):
    assert rate_warnings(any_optimizer, 0.03, **run) == []
