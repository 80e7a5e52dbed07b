"""The dither on examples of several rows, against autograd and closed forms."""

import numpy as np
import pytest
import torch
from layerwise.layerwise_cases import (
    assert_parallel,
    correlated_inputs,
    cosine,
    damped_moment,
    gradient,
    saved,
    settled_moves,
    squared_errors,
)
from torch import nn

from torch_slba import LayerwiseSLBA

DOUBLE = {"dtype": torch.float64}


def test_the_tokens_of_a_text_share_all_but_a_seventeenth_of_their_dither(monkeypatch):
    # This is the sharing that holds until a measurement replaces it.
    monkeypatch.setattr("torch_slba.layerwise.layout.sharing.due_sites", lambda *_: [])
    layer, inputs = nn.Linear(4, 3, bias=False, **DOUBLE), correlated_inputs(1344, 4).view(-1, 3, 4)
    # The errors of a text nearly cancel, so that both parts of the estimate count.
    errors = inputs[..., :3] - 0.97 * inputs[..., :3].mean(1, keepdim=True)

    def closure():
        return (layer(inputs) * errors).sum(2)

    pooled = (errors.sum(1).T @ inputs.sum(1)).numpy() / 1344
    mixed = 16 * pooled + gradient(closure, layer.weight)
    expected = -mixed @ np.linalg.inv(damped_moment(inputs.flatten(0, 1)))
    assert_parallel(settled_moves(layer, closure, layer.weight), expected)


def test_a_layer_that_is_called_twice_moves_along_its_gradient():
    layer = nn.Linear(4, 3, bias=False, **DOUBLE)
    first, second = correlated_inputs(512, 4).chunk(2)

    def closure():
        return ((layer(first) - layer(second)) * (first - second)[:, :3]).sum(1)

    moment = damped_moment(torch.cat([first, second]))
    expected = -gradient(closure, layer.weight) @ np.linalg.inv(moment)
    assert_parallel(settled_moves(layer, closure, layer.weight), expected)


def test_a_loss_of_many_terms_moves_mostly_along_the_mean_of_its_inputs():
    def share_along_the_mean(spread):
        torch.manual_seed(0)
        layer, inputs = nn.Linear(64, 200, bias=False), torch.randn(64, 64) + 1
        before = layer(inputs).detach()
        closure = squared_errors(layer, inputs, before + torch.randn(64, 200).sign())
        offsets = spread * torch.randn(64)
        LayerwiseSLBA(layer, seed=0).step(lambda: closure() + offsets)
        change = layer(inputs).detach() - before
        return cosine(change, change.mean(0).expand_as(change)) ** 2

    assert share_along_the_mean(100) > 0.4 > 2 * share_along_the_mean(0)


@pytest.mark.filterwarnings("ignore:lr=")
def test_moments_that_are_updated_seldom_forget_as_fast():
    layer = nn.Linear(256, 2)
    optimizer = LayerwiseSLBA(layer, lr=1e-6, seed=0)
    for step in range(80):
        optimizer.step(squared_errors(layer, torch.randn(4, 64, 256) + (step >= 40), 0))
    [(_, state)] = saved(optimizer, "moves")
    assert float(state["statistics"][0].mean()) == pytest.approx(1 - 0.97**40, abs=0.03)


@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16])
def test_the_radius_is_half_the_root_of_a_coarse_precision(dtype):
    layer = nn.Linear(8, 8, dtype=dtype)
    optimizer, inputs = LayerwiseSLBA(layer), torch.randn(16, 8, dtype=dtype)
    optimizer.step(lambda: layer(inputs).float().square().mean(1))
    assert optimizer.report().radius == torch.finfo(dtype).eps ** 0.5 / 2
