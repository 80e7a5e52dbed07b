"""Independent runs in one batched step."""

import math

import pytest
import torch
from optimizers.toy import sphere_point, train

from torch_slba import AdaptiveSLBA


def equal_starts(chains=3):
    return sphere_point(*[[0.0, 0.6, 0.8]] * chains, dtype=torch.float64)


def test_each_chain_descends_on_its_own_noise(make):
    points = equal_starts()
    optimizer = make([points], lr=0.03, chains=3, kappa=200.0)
    losses = train(optimizer, lambda: 1 - points[:, 0], 150)
    assert losses[0].shape == (3,)
    assert (losses[-1] < 0.1).all()
    assert len(losses[-1].unique()) == 3
    assert optimizer.report().chain_losses == tuple(losses[-1].tolist())


@pytest.mark.filterwarnings("error", "ignore:.*skipped")
@pytest.mark.parametrize("factor", [math.nan, math.inf, 1e3])
def test_one_chain_s_loss_does_not_touch_the_others(make, factor):
    points, reference = equal_starts(), equal_starts()
    factors = torch.tensor([1, factor, 1])
    train(make([points], chains=3), lambda: factors * (1 - points[:, 0]), 60)
    train(make([reference], chains=3), lambda: 1 - reference[:, 0], 60)
    assert torch.equal(points[[0, 2]], reference[[0, 2]])
    assert math.isfinite(factor) or torch.equal(points[1], equal_starts()[1])


def test_each_chain_is_tuned_to_its_own_scale():
    points, factors = equal_starts(), torch.tensor([1e-6, 1, 1e6])
    train(AdaptiveSLBA([points], chains=3, seed=0), lambda: factors * (1 - points[:, 0]), 100)
    assert (1 - points[:, 0] < 1e-10).all()


def test_the_shapes_are_checked(make):
    points = equal_starts()
    with pytest.raises(ValueError, match="first axis of length 2"):
        make([points], chains=2)
    with pytest.raises(ValueError, match="first axis"):
        make([sphere_point(1, 2, 3)], chains=3)
    with pytest.raises(ValueError, match="one loss for each chain"):
        make([points], chains=3).step(points.sum)
