"""Terms that belong to no example. Each run must end at the minimum of the whole loss."""

import warnings

import pytest
import torch
from guided.guided_cases import causal
from torch import nn
from torch.nn import functional as F

from torch_slba import LayerwiseSLBA


def minimized(model, losses, steps):
    optimizer = LayerwiseSLBA(model, seed=0, probes=4)
    schedule = torch.optim.lr_scheduler.LinearLR(optimizer, 1.0, 0.0, steps)
    with warnings.catch_warnings(action="error"):
        for _ in range(steps):
            optimizer.step(losses)
            schedule.step()
    return optimizer


class Inside(nn.Module):
    """Its losses come out of the model, so that no replay can measure their shared term."""

    def __init__(self, layer, losses):
        super().__init__()
        self.layer, self.losses = layer, losses

    def forward(self, x):
        return self.losses(self.layer(x))


@pytest.mark.parametrize("is_inside", [False, True])
def test_a_term_of_the_batchs_mean_is_minimized(is_inside):
    layer, x = nn.Linear(2, 1), torch.randn(8, 2)

    def losses(outputs):
        return (outputs[:, 0] - 2).square() + outputs.mean().square()

    model = Inside(layer, losses) if is_inside else layer
    optimizer = minimized(model, lambda: model(x) if is_inside else losses(layer(x)), 60)
    # Each example's own loss alone is lowest at 16/9.
    assert layer(x).mean().item() == pytest.approx(1, abs=0.15)
    assert (optimizer.replays < 60) == is_inside


def test_a_loss_that_compares_examples_is_minimized():
    layer, x = nn.Linear(4, 1, bias=False), torch.eye(4)

    def losses():
        scores = layer(x)[:, 0]
        # Only the first example's loss is not zero, and the second must give way for it.
        return F.pad((scores[0] - 1).square()[None] + (scores[1] + 1).square(), (0, 3)) + (
            0.1 * scores.square()
        )

    minimized(layer, losses, 120)
    assert layer.weight[0, :2].tolist() == pytest.approx([1 / 1.1, -1 / 1.1], abs=0.1)


@pytest.mark.parametrize("weights", [[1.0, 1.0, 1.0], [3.0, 0.0, 1.0]], ids=["even", "uneven"])
def test_a_penalty_ends_at_the_ridge_solution(weights):
    layer, x, weights = nn.Linear(3, 1, bias=False), torch.randn(64, 3), torch.tensor(weights)
    y = x.sum(1)
    minimized(layer, lambda: (layer(x)[:, 0] - y).square() + (weights * layer.weight**2).sum(), 80)
    ridge = torch.linalg.solve(x.T @ x / 64 + weights.diag(), x.T @ y / 64)
    assert layer.weight[0].tolist() == pytest.approx(ridge.tolist(), abs=0.08)


def test_a_penalty_reaches_each_kind_of_layer():
    model = nn.Sequential(
        nn.Embedding(5, 4), nn.LayerNorm(4), nn.Conv1d(2, 4, 3, groups=2), nn.Linear(2, 3)
    )
    tokens = torch.randint(3, (8, 2))
    before = [parameter.detach().clone() for parameter in model.parameters()]

    def losses():
        size = sum(parameter.square().sum() for parameter in model.parameters())
        return 0.1 * model(tokens).square().mean((1, 2)) + size

    minimized(model, losses, 10)
    pairs = zip(model.parameters(), before, strict=True)
    assert all(now.norm() < 0.8 * old.norm() for now, old in pairs if old.any())


def test_a_norms_shared_statistics_cost_no_further_passes():
    model, x = (
        nn.Sequential(nn.Linear(3, 4), nn.BatchNorm1d(4), nn.Linear(4, 1)),
        torch.randn(16, 3),
    )
    optimizer = LayerwiseSLBA(model, probes=4, seed=0)
    for _ in range(2):
        optimizer.step(lambda: model(x).square())
    before = optimizer.evaluations
    optimizer.step(lambda: model(x).square())
    assert optimizer.evaluations - before == 5


def test_a_guide_says_that_it_leaves_a_penalty_out():
    case = causal()
    optimizer, weight = LayerwiseSLBA(case.model, seed=0), case.model.model.layers[1].mlp.down_proj
    with pytest.warns(RuntimeWarning, match="does not minimize that part"):
        for _ in range(34):
            losses = case.closure()
            optimizer.step(lambda losses=losses: losses() + 1e-4 * weight.weight.square().sum())
