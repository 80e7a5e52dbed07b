"""Rounding inside a float32 model, which no dtype shows."""

import numpy as np
import pytest
import torch
from rotations.rotation_cases import ADAPTERS, OPTIMIZERS, adapt, fit, losses, tiny_llama
from torch import nn

from torch_slba import AdaptiveSLBA
from torch_slba.dither.fourier import fourier_loop
from torch_slba.evaluation.rounding import hidden_noise

ROUNDINGS = {
    "outputs": lambda layer: layer.register_forward_hook(lambda _, x, y: y.bfloat16().float()),
    "inputs": lambda layer: layer.register_forward_pre_hook(lambda _, x: (32 * x[0]).round() / 32),
}


@pytest.mark.parametrize("optimizer", OPTIMIZERS)
@pytest.mark.parametrize("adapter", ADAPTERS)
@pytest.mark.parametrize("rounding", ROUNDINGS)
def test_a_model_that_rounds_learns_about_as_fast(rounding, adapter, optimizer):
    def gain(model):
        before = losses(model).mean()
        fit(model, optimizer, 8)
        return before - losses(model).mean()

    rounded = adapt(tiny_llama(64), adapter)
    for name, layer in rounded.named_modules():
        if isinstance(layer, nn.Linear) and "lora" not in name:
            ROUNDINGS[rounding](layer)
    assert gain(rounded) > gain(adapt(tiny_llama(64), adapter)) / 2 > 0.02


def noise_of(function):
    """In 400 losses that are all stationary at the centre, and so all suspected."""
    points = fourier_loop(7)[:, None] * np.random.default_rng(0).normal(size=(400, 7))
    centre, epsilon = function(0 * points[0]), torch.finfo(torch.float64).eps
    return hidden_noise(centre, function(points), lambda t: function(t * points[0]), epsilon)


def test_curvature_and_a_kink_at_the_centre_are_no_rounding():
    assert noise_of(lambda x: np.square(x).sum(-1)) == 0
    assert noise_of(lambda x: np.abs(x).sum(-1)) == 0


def test_the_measured_noise_has_the_size_of_the_true_one():
    generator = np.random.default_rng(1)
    noise = noise_of(lambda x: generator.normal(scale=0.01, size=x.shape[:-1]))
    # It is a median of estimates from a few differences, which lies below their RMS.
    assert 0.008 < noise < 0.01


@pytest.mark.parametrize(
    ("activation", "is_rough"),
    [(lambda x: x.bfloat16().float(), False), (torch.sign, True)],
    ids=["a float's rounding", "steps"],
)
def test_only_noise_that_grows_with_the_radius_makes_the_loss_rough(activation, is_rough):
    verdicts = []
    for seed in range(7):
        first, head, inputs = nn.Linear(32, 64), nn.Linear(64, 1), torch.randn(256, 32)
        optimizer = AdaptiveSLBA([*first.parameters(), *head.parameters()], seed=seed)
        for _ in range(3):
            optimizer.step(lambda f=first, h=head, x=inputs: h(activation(f(x))).square().mean())
        verdicts.append(optimizer._run.rough)
    assert verdicts.count(is_rough) >= 6
