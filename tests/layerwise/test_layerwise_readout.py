"""Finding the readout, learning its Jacobians, and what that gains."""

import io
from copy import deepcopy

import numpy as np
import pytest
import torch
from layerwise.layerwise_cases import cosine, mlp, routes, saved, squared_errors, train
from torch import nn
from torch.nn import functional as F

from torch_slba import LayerwiseSLBA
from torch_slba.layerwise.estimators.dither.feedback import _fit
from torch_slba.layerwise.runners.eager import uses

DOUBLE = {"dtype": torch.float64}
ANCHORS = torch.linspace(-1, 1, 1000).view(5, 200).sin()
TARGETS = torch.linspace(-1, 1, 36).view(12, 3)
LABELS = torch.arange(12) % 2


def classify(logits):
    return F.cross_entropy(logits, LABELS[: len(logits)], reduction="none")


def with_a_masked_logit(model, inputs):
    logits = model(inputs)
    logits[:, 2] = -torch.inf
    return classify(logits[:, :4])


#: The model's width, its losses, and the width of their readout.
READOUTS = {
    "logits": (4, lambda model, x: classify(model(x)), 4),
    "one prediction": (1, lambda model, x: (model(x).squeeze(1) - 1).square(), 1),
    "changed in place": (4, lambda model, x: classify(model(x).sub_(x[:, :4]).square_()), 4),
    "cosines": (200, lambda model, x: classify(F.normalize(model(x)) @ ANCHORS.T), 5),
    "label words": (200, lambda model, x: classify(model(x)[:, [7, 90]]), 2),
    "masked logit": (200, with_a_masked_logit, 4),
    "targets read last": (3, lambda model, x: (model(x) - TARGETS[:12]).square().sum(1), 3),
    "micro-batches": (4, lambda model, x: torch.cat([classify(model(p)) for p in x.split(7)]), 4),
    "two heads": (200, lambda m, x: classify((y := m(x))[:, :2]) + classify(y[:, 2:5]), 0),
    "a wide output": (200, lambda model, x: model(x).square().mean(1), 0),
}


@pytest.mark.parametrize("name", READOUTS)
def test_the_readout_is_found_if_it_alone_decides_the_loss(name):
    width, losses, expected = READOUTS[name]
    model, inputs = mlp(6, 16, width), torch.randn(12, 6)
    optimizer, before = LayerwiseSLBA(model, seed=0), losses(model, inputs).mean()
    train(optimizer, lambda: lambda: losses(model, inputs), 20)
    assert saved(optimizer, "dither", "readout_width") == expected
    assert any(signal for _, signal, _ in routes(optimizer).values()) == bool(expected)
    assert losses(model, inputs).mean() < 0.9 * before
    evaluations = optimizer.evaluations
    optimizer.step(lambda: losses(model, inputs))
    assert optimizer.evaluations == evaluations + 9


def test_a_step_with_another_readout_goes_without_and_forgets_nothing():
    model, inputs = mlp(6, 16, 200), torch.randn(12, 6)
    optimizer = LayerwiseSLBA(model, seed=0)
    for width in (2, 2, 3, 2):
        optimizer.step(lambda width=width: classify(model(inputs)[:, :width]))
    assert [each["uses"] for _, each in saved(optimizer, "moves")] == [4, 4]
    assert [each["steps"] for _, each in saved(optimizer, "dither", "jacobians")] == [3, 3]


@pytest.mark.filterwarnings("ignore:lr=")
def test_the_mean_jacobian_and_its_noise_are_those_of_a_linear_head():
    model = nn.Sequential(nn.Linear(4, 600, **DOUBLE), nn.Linear(600, 3, **DOUBLE))
    model[1].requires_grad_(False)
    optimizer = LayerwiseSLBA(model, lr=1e-9, seed=0)
    closure = squared_errors(model, torch.randn(16, 4, **DOUBLE), 1)
    for _ in range(60):
        optimizer.step(closure)
    [(_, jacobian)], [(_, scale)] = (saved(optimizer, "dither", x) for x in ("jacobians", "scales"))
    errors = jacobian["mean"] - max(scale["first"], scale["running"]) * model[1].weight
    # The mean square of 1,800 entries has a standard error of 3.3%.
    assert float(errors.square().mean()) == pytest.approx(
        float(jacobian["noise"].diagonal().mean()), rel=0.14
    )
    assert errors.norm() < 0.5 * jacobian["mean"].norm()


@pytest.mark.filterwarnings("ignore:lr=")
@pytest.mark.parametrize("classes", [3, 12])
def test_through_a_linear_head_the_mean_move_is_the_whitened_gradient(classes):
    model = nn.Sequential(nn.Linear(4, 200, bias=False), nn.Linear(200, classes, bias=False))
    model.double()[1].requires_grad_(False)
    nn.init.orthogonal_(model[1].weight)
    inputs = torch.randn(32, 4, **DOUBLE) * torch.linspace(0.3, 3, 4) + 2
    with torch.no_grad():
        # Equal slopes give the examples equal weights.
        targets = model(inputs) + F.normalize(inputs @ torch.randn(4, classes, **DOUBLE))
    closure, start = squared_errors(model, inputs, targets), model[0].weight.detach().clone()
    moment = inputs.T @ inputs / len(inputs)
    damped = moment + moment.diagonal().mean() * torch.eye(4)
    expected = -torch.autograd.grad(closure().mean(), model[0].weight)[0] @ damped.inverse()
    optimizer, steps = LayerwiseSLBA(model, lr=1e-7, seed=0), 100
    for _ in range(steps):
        optimizer.step(closure)
    # N slopes of D outputs leave a squared error of D / N. The first steps count most.
    squared_error = 200 / (steps * 32 * 7)
    assert 1 - cosine(model[0].weight.detach() - start, expected) ** 2 < 4 * squared_error


@pytest.mark.parametrize("width", [20, 500])
def test_a_rare_label_gets_its_own_frequency(width):
    model = nn.Sequential(nn.Linear(1, width), nn.Linear(width, 2))
    model[1].requires_grad_(False)
    inputs, labels = torch.ones(20, 1), (torch.arange(20) < 2).long()
    optimizer = LayerwiseSLBA(model, lr=0.1, seed=0)
    train(optimizer, lambda: lambda: F.cross_entropy(model(inputs), labels, reduction="none"), 100)
    # Discounting the two large errors, as the examples' weights do, would make the label rarer.
    assert model(inputs).softmax(1)[0, 1].item() == pytest.approx(0.1, abs=0.01)


def test_the_fit_recovers_the_errors_in_any_units():
    generator, units = np.random.default_rng(0), np.array([1e-6, 1, 1e6])
    slopes, errors = generator.normal(size=(5, 7, 3)), generator.normal(size=(5, 3))
    ends = np.einsum("imc,ic->im", slopes, errors)
    slopes[0] = errors[0] = 0
    # The ridge is a thousandth of the mean eigenvalue.
    np.testing.assert_allclose(_fit(slopes * units, ends) * units, errors, atol=0.02)


@pytest.mark.filterwarnings("ignore:lr=")
def test_each_dither_serves_all_examples(monkeypatch):
    def noise_over_signal(model):
        start, closure = model[0].weight.detach().clone(), squared_errors(model, inputs, targets)
        expected = -torch.autograd.grad(closure().mean(), model[0].weight)[0]
        optimizer = LayerwiseSLBA(model, lr=1e-7, seed=0)
        for _ in range(30):
            optimizer.step(closure)
        return cosine(model[0].weight.detach() - start, expected) ** -2 - 1

    model = nn.Sequential(nn.Linear(32, 4000, bias=False), nn.Linear(4000, 1)).double()
    model[1].requires_grad_(False)
    # Each example has a column of the weight to itself, and an error of the same size.
    inputs = torch.eye(32, **DOUBLE)
    targets = model(inputs).detach() + torch.tensor(16 * [[1.0], [-1.0]])
    with_readout = noise_over_signal(deepcopy(model))
    monkeypatch.setattr(uses, "READOUT_CALLS", ())
    # Alone, a column has 7 slopes a step. Together it has 32 times as many, though the first
    # steps' noise is then used again and again, which costs a factor of two at most.
    assert noise_over_signal(model) == pytest.approx(4000 / (30 * 7), rel=0.25)
    assert with_readout < 2 * 4000 / (30 * 7 * 32)


def test_scores_whose_columns_change_with_the_batch_do_little_harm(monkeypatch):
    def final_loss(model):
        torch.manual_seed(1)

        def closures():
            inputs = torch.randn(16, 16) + 1
            # All answers share a large part, whose Jacobian is steady but cancels in the softmax.
            answers, labels = F.normalize(inputs @ mixing + offset), torch.arange(16)
            return lambda: F.cross_entropy(
                20 * F.normalize(model(inputs)) @ answers.T, labels, reduction="none"
            )

        train(LayerwiseSLBA(model, seed=0), closures, 60)
        return sum(closures()().mean() for _ in range(100))

    model, mixing, offset = mlp(16, 1500, 200), torch.randn(16, 200), 3 * torch.randn(200)
    model[1] = nn.ReLU()
    with_readout = final_loss(deepcopy(model))
    monkeypatch.setattr(uses, "READOUT_CALLS", ())
    # Trusting that part would more than double the loss.
    assert with_readout < 1.5 * final_loss(model)


def classifier_steps(optimizer, steps):
    for step in steps:
        inputs = torch.linspace(-1, 1 + step, 72).view(12, 6).mul(50).sin()
        optimizer.step(lambda inputs=inputs: classify(optimizer.model(inputs)))


def test_a_resumed_run_keeps_its_jacobians_to_the_bit():
    optimizer, file = LayerwiseSLBA(mlp(6, 9, 3)), io.BytesIO()
    classifier_steps(optimizer, range(3))
    resumed = LayerwiseSLBA(deepcopy(optimizer.model))
    torch.save(optimizer.state_dict(), file)
    resumed.load_state_dict(torch.load(io.BytesIO(file.getvalue()), weights_only=True))
    for each in (optimizer, resumed):
        classifier_steps(each, range(3, 6))
    weights = [each.model.state_dict() for each in (optimizer, resumed)]
    torch.testing.assert_close(*weights, rtol=0, atol=0)
