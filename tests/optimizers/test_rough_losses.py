"""AdaptiveSLBA on noise, steps, plateaus and the edge of a loss's domain."""

import copy
import math

import geoopt
import numpy as np
import pytest
import torch
from optimizers.toy import same, train
from torch import nn

from torch_slba import AdaptiveSLBA

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning", "ignore:A loss was not finite")


def noisy_bowl(scale=1.0, noise=0.05):
    """Eight chains, each with a first loss of 1.5."""
    point, random = nn.Parameter(torch.full((8, 6), scale / 2)), np.random.default_rng(0)

    def exact():
        return (point / scale).square().sum(1)

    return point, exact, lambda: exact() + torch.from_numpy(random.normal(0, noise, 8))


@pytest.mark.parametrize("scale", [1e-3, 1.0, 10.0])
def test_it_ends_far_below_the_noise_at_any_scale(scale):
    point, exact, noisy = noisy_bowl(scale)
    optimizer = AdaptiveSLBA([point], chains=8, seed=0)
    for step in range(100):
        optimizer.param_groups[0]["lr"] = 0.03 * (1 - step / 100)
        optimizer.step(noisy)
    assert exact().mean() < 0.05 / 5


def test_a_rough_run_resumes_exactly():
    def run(point, optimizer, steps):
        train(optimizer, lambda: (10 * point).round().square().sum(), steps)
        return point, optimizer.state_dict()

    point = nn.Parameter(torch.randn(9))
    optimizer = AdaptiveSLBA([point], seed=0)
    twin, saved = copy.deepcopy(run(point, optimizer, 8))
    assert optimizer._run.rough
    resumed = AdaptiveSLBA([twin])
    resumed.load_state_dict(saved)
    assert same(run(twin, resumed, 5), run(point, optimizer, 5))


def test_a_sparse_reward_is_found_far_beyond_lr():
    point = nn.Parameter(torch.zeros(3))

    def reward():
        return (point[0] > 0.5).float()

    train(AdaptiveSLBA([point], maximize=True, seed=0), reward, 25)
    assert reward() == 1


def test_a_plateau_without_end_is_named():
    point = nn.Parameter(torch.zeros(3))
    with pytest.warns(RuntimeWarning, match="flat.*sparse reward") as caught:
        train(AdaptiveSLBA([point], seed=0), lambda: (point[0] > 99).float(), 51)
    assert len(caught) == 1


def test_steps_that_hide_the_slope_are_named():
    point = nn.Parameter(torch.zeros(8))
    optimizer = AdaptiveSLBA([point], seed=0)
    with pytest.warns(RuntimeWarning, match="not fallen in 50 steps.*plateaus and jumps"):
        for inputs in torch.randn(51, 16, 8):
            optimizer.step(lambda inputs=inputs: (inputs @ point > 0).float().mean())


def test_sign_activations_widen_the_probes_though_the_head_is_smooth():
    first, head = nn.Linear(32, 32), nn.Linear(32, 1)
    inputs = torch.randn(256, 32)
    optimizer = AdaptiveSLBA([*first.parameters(), *head.parameters()], seed=0)
    train(optimizer, lambda: (head(first(inputs).sign()) - inputs[:, :1]).square().mean(), 15)
    assert optimizer.report().radius > 0.015


def test_a_smooth_loss_and_a_finite_kappa_keep_the_narrow_loop():
    for closure, kappa in ((1, math.inf), (2, 100.0)):
        problem = noisy_bowl()
        optimizer = AdaptiveSLBA([problem[0]], kappa=kappa, chains=8, seed=0)
        train(optimizer, problem[closure], 60)
        assert not optimizer._run.rough


@pytest.mark.parametrize("manifold", [None, geoopt.PoincareBall()])
@pytest.mark.parametrize("maximize", [False, True])
def test_a_move_into_nan_is_taken_back_and_shortened(manifold, maximize):
    """The slope is constant up to a wall, which is at another place in each chain."""
    start = torch.zeros(4, 2)
    point = geoopt.ManifoldParameter(start, manifold) if manifold else nn.Parameter(start)
    walls = torch.tensor([0.05, 0.1, 0.15, 0.2])

    def closure():
        height = torch.where(point[:, 0] < walls, point[:, 0], math.nan)
        return height if maximize else -height

    optimizer = AdaptiveSLBA([point], maximize=maximize, chains=4, seed=0)
    losses = torch.stack(train(optimizer, closure, 40))
    assert losses.isnan().any(0).all()
    assert not (losses[1:].isnan() & losses[:-1].isnan()).any()
    assert (losses.nan_to_num().abs().amax(0) > walls - 0.003).all()


def test_a_bad_batch_takes_nothing_back():
    point = nn.Parameter(torch.ones(3))
    optimizer = AdaptiveSLBA([point], seed=0)
    optimizer.step(point.sum)
    before = point.clone()
    optimizer.step(lambda: point.sum() * math.nan)
    assert torch.equal(point, before)


@pytest.mark.parametrize("size", [1e-3, 0.1])
def test_a_loss_of_distances_is_learnt_from_tiny_weights_too(size):
    """Each of ten points should be nearer to its twin than to the others."""
    points = nn.Parameter(size * (2 * torch.rand(2, 10, 4) - 1))
    optimizer = AdaptiveSLBA([points], seed=0)

    def loss(rows):
        return -(-3 * torch.cdist(points[0], points[1])).log_softmax(1).diagonal()[rows].mean()

    for rows in torch.randint(10, (80, 4)):
        optimizer.step(lambda rows=rows: loss(rows))
    assert loss(slice(None)) < math.log(10) - 0.3
