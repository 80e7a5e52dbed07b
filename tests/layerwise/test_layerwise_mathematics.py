"""The moves against autograd, independent solvers, closed forms and the plain version."""

import math
from copy import deepcopy

import geoopt
import numpy as np
import pytest
import scipy.linalg
import scipy.special
import torch
from layerwise.layerwise_cases import (
    assert_parallel,
    correlated_inputs,
    damped_moment,
    gradient,
    mlp,
    settled_moves,
    squared_errors,
)
from layerwise_reference import Reference
from torch import nn
from torch.nn import functional as F

from torch_slba import LayerwiseSLBA, add_rotations
from torch_slba.layerwise.contracts.factors import Factors, Sample
from torch_slba.layerwise.contracts.parameters import TrainedParameters
from torch_slba.layerwise.contracts.sites import ABSENT, Kind, Site
from torch_slba.layerwise.moves.flat import FlatMove
from torch_slba.layerwise.moves.metric import PLAIN, Metric, Moments, solve_lyapunov
from torch_slba.layerwise.moves.writing import Writer
from torch_slba.layerwise.numerics.draws import Draws
from torch_slba.layerwise.runners.eager.layers import read_use

DOUBLE = {"dtype": torch.float64}


@pytest.mark.parametrize(("classes", "is_lengthened"), [(3, False), (10, False), (3, True)])
def test_the_package_follows_the_plain_version(classes, is_lengthened):
    model = mlp(5, 12, classes, **DOUBLE)
    plain = deepcopy(model)
    optimizer, reference = LayerwiseSLBA(model, seed=7), Reference(plain)
    start = model[0].weight.detach().clone()
    for step in range(20):
        inputs, labels = torch.randn(16, 5, **DOUBLE) + 1, torch.randint(classes, (16,))
        draws = Draws(7, step, 0)

        def losses(network, inputs=inputs, labels=labels):
            if is_lengthened:
                return squared_errors(network, (inputs - 1) / 30, (inputs[:, :classes] - 1) / 3)
            return lambda: F.cross_entropy(network(inputs), labels, reduction="none")

        def signs(rows, columns, draws=draws):
            return draws.signs(rows + 1, columns, torch.device("cpu"))[:-1]

        loss = optimizer.step(losses(model))
        assert float(loss) == pytest.approx(float(reference.step(losses(plain), signs)), rel=1e-5)
    assert (max(reference.boosts.values()) > 1) == is_lengthened
    assert (model[0].weight - start).abs().max() > 0.05
    # The package keeps the outputs' sizes in float32.
    torch.testing.assert_close(model.state_dict(), plain.state_dict(), atol=1e-5, rtol=0)


@pytest.mark.parametrize("names", [["weight"], ["weight", "bias"]])
def test_a_move_written_in_place_equals_one_written_in_chunks(monkeypatch, names):
    # Few examples with many tokens, in wide layers, take the short cuts.
    inputs, start = torch.randn(4, 20, 24, **DOUBLE), mlp(24, 32, 16, **DOUBLE)

    def trained(model):
        return [getattr(model[k], name) for k in (0, 2) for name in names]

    def train():
        model = deepcopy(start)
        optimizer = LayerwiseSLBA(model, trained(model), seed=0)
        optimizer.step(lambda: model(inputs).square().mean((1, 2)))
        pairs = zip(trained(model), trained(start), strict=True)
        moves = [(new - old).detach().flatten() for new, old in pairs]
        return torch.cat(moves), optimizer.report().move

    moves, reported = train()
    assert reported == pytest.approx(float(moves.square().mean().sqrt()))
    monkeypatch.setattr(FlatMove, "_is_plain_descent", lambda _: False)
    torch.testing.assert_close(train()[0], moves)


@pytest.mark.parametrize("examples", [3, 30])
def test_a_move_s_effect_discounts_the_example_that_it_was_measured_on(examples):
    layer, owners = nn.Linear(6, 20, bias=False).double(), torch.arange(40) % examples
    displacements, inputs, sample = (
        torch.randn(rows, 1, width, **DOUBLE)
        for rows, width in ((examples, 20), (examples, 6), (40, 6))
    )
    members = TrainedParameters(LayerwiseSLBA(layer).param_groups)
    site = Site(0, ABSENT, Kind.MATRIX, 1, 6, 20)
    moments = Moments.first(sample.transpose(0, 1), 20, PLAIN.rank)
    move = FlatMove(site, members, Factors(displacements, inputs), moments)
    whitened = inputs[:, 0] @ move.metric.matrix()[0].inverse()
    changes = [
        sum(
            (0.3 if k == owner else 1) * (row[0] @ whitened[k]) * displacements[k, 0]
            for k in range(examples)
        )
        for row, owner in zip(sample, owners, strict=True)
    ]
    torch.testing.assert_close(
        move.effect(Sample(sample, owners)), torch.stack(changes).square().mean()
    )


def test_a_product_that_is_not_finite_is_not_written():
    target, writer = torch.ones(2, 2), Writer(torch.Generator(), torch.float32)
    left, right = torch.tensor([[1.0], [torch.nan]]), torch.tensor([[1.0, torch.inf]])
    writer.add_product(target, left, right, (left @ right).norm())
    assert target.eq(1).all()
    assert writer.sum_of_squares == 0


def class_losses(model, inputs):
    labels = (inputs[:, 0] > 2).long() + 2 * (inputs[:, -1] > 2)
    return lambda: F.cross_entropy(model(inputs), labels, reduction="none")


def test_the_mean_move_is_the_whitened_gradient():
    layer, inputs = nn.Linear(4, 20, bias=False, **DOUBLE), correlated_inputs(256, 4)
    closure = class_losses(layer, inputs)
    expected = -gradient(closure, layer.weight) @ np.linalg.inv(damped_moment(inputs))
    assert_parallel(settled_moves(layer, closure, layer.weight), expected)


def test_on_a_stiefel_weight_it_is_the_riemannian_gradient_in_that_metric():
    layer, inputs = nn.Linear(4, 20, bias=False, **DOUBLE), correlated_inputs(256, 4)
    point = torch.linalg.qr(torch.randn(20, 4, **DOUBLE)).Q
    layer.weight = geoopt.ManifoldParameter(point.clone(), geoopt.Stiefel())
    closure = class_losses(layer, inputs)
    # Minimise <G, D> + tr(D A Dᵀ) / 2 over the tangent space, given by its constraints alone.
    units = np.eye(80).reshape(80, 20, 4)
    products = point.numpy().T @ units
    basis = scipy.linalg.null_space((products + products.swapaxes(1, 2)).reshape(80, -1).T)
    metric = basis.T @ np.kron(np.eye(20), damped_moment(inputs)) @ basis
    expected = -basis @ np.linalg.solve(metric, basis.T @ gradient(closure, layer.weight).ravel())
    assert_parallel(settled_moves(layer, closure, layer.weight), expected)


def test_a_rotation_moves_by_the_solution_of_its_lyapunov_equation():
    model, inputs = nn.Sequential(nn.Linear(12, 12, **DOUBLE)), correlated_inputs(256, 12)
    nn.init.orthogonal_(model[0].weight)
    add_rotations(model, "all-linear", block_size=12)
    rotation = model[0].rotation
    with torch.no_grad():
        rotation[0] = torch.linalg.qr(torch.randn(12, 12, **DOUBLE)).Q
    closure, start = class_losses(model, inputs), rotation[0].detach().numpy().copy()
    along = start.T @ gradient(closure, rotation)[0]
    expected = start @ scipy.linalg.solve_continuous_lyapunov(
        damped_moment(inputs), along.T - along
    )
    assert_parallel(settled_moves(model, closure, rotation), expected)


def test_a_direct_parameter_moves_along_its_riemannian_gradient():
    model, target = nn.Module(), torch.randn(4, 20, **DOUBLE)
    model.point = geoopt.ManifoldParameter(F.normalize(target[0], dim=0), geoopt.Sphere())

    def closure():
        return (target[1:] * model.point.exp()).sum().expand(3)

    plain = torch.from_numpy(gradient(closure, model.point))
    expected = -model.point.manifold.egrad2rgrad(model.point.detach(), plain)
    assert_parallel(settled_moves(model, closure, model.point, probes=17), expected)


def sample_chain(optimizer, closure, read, steps):
    values = []
    for _ in range(steps):
        optimizer.step(closure)
        values.append(read())
    blocks = np.array(values[steps // 5 :]).reshape(20, -1).mean(1)
    return blocks.mean(), blocks.std(ddof=1) / math.sqrt(20)


def test_finite_kappa_samples_the_gibbs_law_of_the_mean_loss():
    layer, inputs, kappa = nn.Linear(6, 1, **DOUBLE), correlated_inputs(32, 6), 50.0
    closure = squared_errors(layer, inputs, layer(inputs).detach())
    optimizer = LayerwiseSLBA(layer, lr=0.03, kappa=kappa, probes=2, seed=0)
    mean, error = sample_chain(optimizer, closure, lambda: optimizer.report().loss, 2000)
    # Under exp(−2κ f), each of a quadratic's seven directions holds 1 / 4κ.
    assert error < 0.1 * mean
    assert mean == pytest.approx(7 / (4 * kappa), abs=4 * error)


def test_finite_kappa_samples_the_gibbs_law_on_rotations():
    model, kappa = nn.Sequential(nn.Linear(12, 12, bias=False, **DOUBLE)), 1.0
    nn.init.eye_(model[0].weight)
    add_rotations(model, "all-linear", block_size=2)
    inputs = F.normalize(correlated_inputs(96, 12).view(96, 6, 2), dim=2).flatten(1)
    optimizer = LayerwiseSLBA(model, lr=0.3, kappa=6 * kappa, probes=3, seed=0)
    # The loss is the six blocks' mean of 1 − cos of the angle, whose law is that of von Mises.
    closure = squared_errors(model, inputs, inputs)
    mean, error = sample_chain(optimizer, closure, lambda: optimizer.report().loss, 600)
    assert error < 0.12 * mean
    exact = 1 - scipy.special.i1(2 * kappa) / scipy.special.i0(2 * kappa)
    assert mean == pytest.approx(exact, abs=4 * error)


def test_the_sketch_finds_the_main_directions_of_a_wide_input_in_bounded_space():
    directions = torch.linalg.qr(torch.randn(1024, 5)).Q.T
    rows = 30 * torch.randn(1920, 5) @ directions + torch.randn(1920, 1024)
    first, *others = rows[None].split(64, dim=1)
    moments = Moments.first(first, 1024, PLAIN.rank)
    for count, sample in enumerate(others, 2):
        moments = moments.blended(sample, 1 / count)
    assert sum(tensor.numel() for tensor in moments) < 1024**2 / 15
    # What is left out are eigenvalues of 1 ± 0.7, under a damping of 5.4.
    exact = torch.linalg.solve(torch.from_numpy(damped_moment(rows)), directions.T).T
    whitened = Metric(moments).divide(directions[None])[0]
    torch.testing.assert_close(whitened @ directions.T, exact @ directions.T, rtol=0.05, atol=2e-5)


def test_the_metric_divides_and_draws_as_its_matrix_does():
    metric = Metric(
        Moments.first(correlated_inputs(40, 6).view(2, 20, 6), 4, PLAIN.rank), has_bias=True
    )
    vectors, matrix = torch.randn(2, 3, 7, **DOUBLE), metric.matrix()
    torch.testing.assert_close(metric.divide(vectors) @ matrix, vectors)
    assert torch.linalg.eigvalsh(matrix).min() >= metric.least_eigenvalue
    drawn = metric.draw(20_000, torch.Generator().manual_seed(0))
    drawn = torch.linalg.solve_triangular(torch.linalg.cholesky(matrix), drawn.mT, upper=False)
    assert (drawn @ drawn.mT / 20_000 - torch.eye(7)).abs().max() < 4 * math.sqrt(2 / 20_000)


@pytest.mark.parametrize("size", [2, 16, 64])
def test_the_lyapunov_solver_against_scipy(size):
    matrix = Metric(
        Moments.first(correlated_inputs(200, size)[None] + 10, size, PLAIN.rank)
    ).matrix()[0]
    right = torch.randn(size, size, **DOUBLE)
    exact = scipy.linalg.solve_continuous_lyapunov(matrix.numpy(), 2 * right.numpy())
    assert np.linalg.norm(solve_lyapunov(matrix, right).numpy() - exact) < 1e-3 * np.linalg.norm(
        exact
    )


@pytest.mark.filterwarnings("ignore:Using padding='same'")
@pytest.mark.parametrize(
    ("function", "shape", "kernel", "options"),
    [
        (F.conv1d, (2, 4, 9), (3,), {"stride": 2, "padding": 1}),
        (F.conv2d, (2, 4, 7, 8), (3, 2), {"padding": "same", "dilation": (2, 1)}),
        (F.conv2d, (4, 7, 8), (3, 3), {"stride": (2, 1), "groups": 2}),
        (F.conv3d, (1, 4, 4, 5, 3), (2, 2, 2), {"padding": (1, 0, 1)}),
    ],
)
def test_patches_times_the_weight_give_the_convolution(function, shape, kernel, options):
    groups = options.get("groups", 1)
    image, weight = torch.randn(shape), torch.randn(6, 4 // groups, *kernel)
    layer = read_use(function, (image, weight), options)
    patches = layer.inputs().reshape(-1, groups, weight[0].numel())
    outputs = torch.einsum("ngi,goi->ngo", patches, weight.view(groups, 6 // groups, -1))
    expected = function(image, weight, **options).movedim(layer.axis, -1)
    torch.testing.assert_close(outputs.reshape(expected.shape), expected, atol=1e-4, rtol=0)


@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16])
@pytest.mark.parametrize("sign", [-1, 1])
def test_a_move_far_below_the_spacing_counts_on_average(dtype, sign):
    weights, spacing = torch.full((100_000,), 1.5, dtype=dtype), torch.finfo(dtype).eps
    writer = Writer(torch.Generator().manual_seed(0), torch.float32)
    writer.add(weights, torch.full((100_000,), sign * spacing / 16))
    moved = ((weights.double() - 1.5) / spacing).numpy()
    assert moved.mean() == pytest.approx(sign / 16, abs=4 * moved.std() / math.sqrt(100_000))
