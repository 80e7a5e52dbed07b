"""Losses with steps, roundings, noise and edges."""

import math
import warnings

import numpy as np
import pytest
import torch
from scipy.integrate import quad
from test_monitor import read
from torch import nn
from torch.nn import functional as F

from torch_slba import LayerwiseSLBA, TensorBoardMonitor
from torch_slba.dither.fourier import fourier_loop
from torch_slba.layerwise.contracts.sites import Kind, Site
from torch_slba.layerwise.estimators.dither import radii
from torch_slba.solvers.picard import integrate_loop


class Apply(nn.Module):
    def __init__(self, function):
        super().__init__()
        self.function = function

    def forward(self, x):
        return self.function(x)


def network(activation):
    return nn.Sequential(nn.Linear(8, 16), Apply(activation), nn.Linear(16, 4))


def classify(model, size=32):
    x = torch.randn(size, 8)
    return lambda: F.cross_entropy(model(x), x[:, :4].argmax(1), reduction="none")


def fit(model, draw, steps, **settings):
    """The optimizer, and its warnings."""
    optimizer = LayerwiseSLBA(model, seed=0, **settings)
    schedule = torch.optim.lr_scheduler.LinearLR(optimizer, 1.0, 0.0, steps)
    with warnings.catch_warnings(record=True) as seen:
        warnings.simplefilter("always")
        for _ in range(steps):
            optimizer.step(draw())
            schedule.step()
    return optimizer, [str(each.message) for each in seen]


def cell(optimizer, name, column):
    rows = [[x.strip(" `") for x in line.split("|")] for line in optimizer.summary().splitlines()]
    headings = next(row for row in rows if "Parameter" in row)
    return next(row for row in rows if name in row)[headings.index(column)]


@pytest.mark.parametrize("place", [0.0, 0.1, -0.35])
def test_a_loop_follows_the_slope_of_a_step_that_is_smoothed_over_its_radius(place):
    radius, loop = 0.3, fourier_loop(1000)
    losses = (place + radius * loop[:, :1] > 0).astype(float)
    found = -integrate_loop(loop[:, :1], losses, np.array([radius]), np.ones(1)).item()

    def smoothed(u):
        """By the semicircle of radius √2 r."""
        edge = min(max(-u / (math.sqrt(2) * radius), -1), 1)
        return quad(lambda t: 2 / math.pi * math.sqrt(1 - t * t), edge, 1)[0]

    slope = (smoothed(place + 1e-4) - smoothed(place - 1e-4)) / 2e-4
    # The equation's angle has an RMS of 0.2, and its sine falls short of it by a sixth of its cube.
    angle = 0.2 * np.abs(losses - losses.mean()).max() / losses.std()
    assert found == pytest.approx(slope, rel=angle**2 / 6 + 0.005)


@pytest.mark.parametrize(
    ("function", "least", "most"),
    [
        (np.sin, None, None),
        (lambda x: np.maximum(x, 0), None, None),
        (lambda x: np.round(x * 100) / 100, 0.03, 0.11),
        (np.sign, 0.3, 0.3),
    ],
    ids=["smooth", "kinked", "rounded", "stepped"],
)
def test_the_radius_suits_the_function(function, least, most):
    random, site = np.random.default_rng(0), Site(0, -1, Kind.MATRIX, 1, 1, 16)
    points, signs = random.normal(size=(64, 16)), random.choice([-1, 1], (64, 16))

    def respond(_, radius):
        return (function(points + radius * signs) - function(points)).sum(1)

    found, silent = radii.measure({site: 1.0}, respond, 0.01)
    assert not silent
    assert not found if least is None else least <= found[site] <= most


def test_a_loss_at_its_minimum_is_not_taken_for_a_rough_one():
    site = Site(0, -1, Kind.MATRIX, 1, 1, 1)
    for function in (np.square, np.abs):
        respond = lambda _, radius, f=function: f(radius * np.arange(1.0, 9))  # noqa: E731
        assert radii.measure({site: 1.0}, respond, 0.01) == ({}, [])


@pytest.mark.parametrize(
    "activation", [torch.sign, lambda x: (x > 4).float()], ids=["sign", "silent spikes"]
)
def test_a_stepped_layer_learns_and_only_it_gets_a_wide_dither(activation, tmp_path):
    model, frozen = network(activation), network(activation)
    frozen.load_state_dict(model.state_dict())
    frozen[0].requires_grad_(False)
    (optimizer, messages), _ = (fit(m, lambda m=m: classify(m), 40) for m in (model, frozen))
    assert classify(model, 2000)().mean() < 0.85 * classify(frozen, 2000)().mean()
    assert not messages
    assert float(cell(optimizer, "0.weight", "Radius")) >= 0.3
    assert float(cell(optimizer, "2.weight", "Radius")) <= 0.1
    optimizer.param_groups[0]["lr"] = 0.1
    with TensorBoardMonitor(optimizer, tmp_path):
        optimizer.step(classify(model))
    assert read(tmp_path)["layer_radius/0"][41] >= 0.3


def test_a_stepped_layer_that_is_unfrozen_later_is_measured_at_once():
    model = network(torch.sign)
    optimizer = LayerwiseSLBA(model, model.parameters(), seed=0)
    for step in range(7):
        model[0].requires_grad_(step == 6)
        optimizer.step(classify(model))
    assert float(cell(optimizer, "0.weight", "Radius")) == 0.3


def test_a_closure_that_uses_no_parameter_is_warned_of():
    optimizer = LayerwiseSLBA(network(torch.relu))
    with pytest.warns(RuntimeWarning, match="does not change"):
        for _ in range(12):
            optimizer.step(lambda: torch.ones(4))


def test_a_rough_run_resumes_bit_for_bit():
    model, twin = network(torch.sign), network(torch.sign)
    optimizer, resumed = LayerwiseSLBA(model, seed=0), LayerwiseSLBA(twin, seed=1)
    for _ in range(2):
        optimizer.step(classify(model))
    twin.load_state_dict(model.state_dict())
    resumed.load_state_dict(optimizer.state_dict())
    for each in (optimizer, resumed):
        torch.manual_seed(1)
        for _ in range(4):
            each.step(classify(each.model))
    assert all(map(torch.equal, model.parameters(), twin.parameters()))


def test_a_closure_with_noise_of_its_own_trains():
    model, own = network(torch.relu), torch.Generator().manual_seed(0)

    def draw():
        losses = classify(model)
        return lambda: losses() + 0.1 * torch.randn(32, generator=own)

    fit(model, draw, 40)
    assert classify(model, 2000)().mean() < 0.7


def test_weights_that_start_tiny_learn_as_well_as_others():
    ends = []
    for size in (1e-3, 0.1):
        model = nn.Sequential(nn.Linear(8, 16, False), nn.ReLU(), nn.Linear(16, 4, False))
        for parameter in model.parameters():
            nn.init.uniform_(parameter, -size, size)
        fit(model, lambda model=model: classify(model), 30)
        ends.append(classify(model, 2000)().mean())
    assert ends[0] < 1.2 * ends[1] < 0.8


def test_tiny_weights_that_the_loss_needs_stay_tiny():
    model, x = nn.Linear(8, 2, bias=False), torch.randn(32, 8)
    nn.init.uniform_(model.weight, -1e-3, 1e-3)
    fit(model, lambda: lambda: (model(x) - 1e-3 * x[:, :2]).square(), 3)
    assert model.weight.abs().max() < 3e-3


def test_a_step_that_leaves_the_domain_is_taken_back():
    model = nn.Linear(1, 1, bias=False)
    nn.init.constant_(model.weight, 0.5)

    def draw():
        x = 1 - 0.01 * torch.rand(16, 1)
        return lambda: -10 * model(x) - (1 - model(x)).log()

    optimizer, _ = fit(model, draw, 60, lr=3)
    assert 0 < optimizer.report().skipped_steps < 20
    assert model.weight.item() == pytest.approx(0.9, abs=0.03)


def test_a_bad_batch_takes_nothing_back():
    model = network(torch.relu)
    optimizer = LayerwiseSLBA(model, seed=0)
    for _ in range(3):
        optimizer.step(classify(model))
    before, losses = [p.clone() for p in model.parameters()], classify(model)
    with pytest.warns(RuntimeWarning, match="not finite"):
        optimizer.step(lambda: losses().index_fill(0, torch.tensor(3), math.nan))
    assert all(map(torch.equal, model.parameters(), before))


@pytest.mark.parametrize("cause", ["labels", "flat"])
def test_a_run_that_does_not_learn_says_why_within_50_steps(cause):
    model = nn.Linear(8, 4)

    def draw():
        x, labels = torch.randn(64, 8), torch.randint(4, (64,))
        if cause == "labels":
            return lambda: F.cross_entropy(model(x), labels, reduction="none")
        # Only one example in 64 can earn anything, and that by chance.
        return lambda: 1 - (model(x).argmax(1) == labels).float() * (torch.arange(64) == 0)

    model.weight.data.zero_()
    (message,) = fit(model, draw, 50, probes=4)[1]
    assert "has stalled" in message and cause in message


def test_a_layer_that_learns_beside_a_slow_dither_shows_no_signal_of_zero():
    model = nn.ModuleDict({"rnn": nn.RNN(1, 12, batch_first=True), "head": nn.Linear(12, 1)})

    def draw():
        x = torch.randn(32, 4, 1)
        return lambda: (model.head(model.rnn(x)[0][:, -1]) - x[:, -2]).square()

    assert cell(fit(model, draw, 10)[0], "head.weight", "Signal") != "0.00"
