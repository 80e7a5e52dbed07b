"""The kinds of loss that the defaults must cope with."""

import math

import geoopt
import numpy as np
import pytest
import torch
from search.search_cases import Recorder, bowl, coulomb, on_sphere, orthogonal, wells

from torch_slba import minimize
from torch_slba.manifolds import ComplexSphere


def test_many_wells_are_solved_nine_times_in_ten():
    results = [
        minimize(wells(on_sphere(10)), on_sphere(10), seed=seed, target=1e-6, vectorized=True)
        for seed in range(10)
    ]
    assert sum(result.success for result in results) >= 9


def test_wide_probes_see_through_rastrigin_s_wells():
    turn, goal = orthogonal(4), torch.randn(4, dtype=torch.float64)

    def loss(x):
        offset = (x - goal) @ turn
        return (offset.square() + 10 * (1 - torch.cos(2 * math.pi * offset))).sum(-1)

    assert minimize(loss, goal + 4, seed=0, target=1e-8, vectorized=True).success


def test_twelve_charges_form_an_icosahedron():
    edge = 1 / math.sin(2 * math.pi / 5)
    energy = 30 / edge + 30 / (edge * (1 + math.sqrt(5)) / 2) + 6 / 2
    assert minimize(coulomb, on_sphere(12, 3), 2000, seed=0).fun == pytest.approx(energy, rel=1e-11)


@pytest.mark.parametrize("dtype", [torch.complex64, torch.complex128])
def test_kinked_line_packing_meets_the_welch_bound(dtype):
    lines, dimension = 7, 3
    bound = math.sqrt((lines - dimension) / (dimension * (lines - 1)))
    start = ComplexSphere().projx(torch.randn(lines, dimension, dtype=dtype))
    result = minimize(
        lambda x: (x @ x.mH).triu(1).abs().amax((-2, -1)),
        geoopt.ManifoldTensor(start, manifold=ComplexSphere()),
        seed=0,
        target=1.001 * bound,
        vectorized=True,
    )
    assert result.success


@pytest.mark.parametrize("order", [1, math.inf])
def test_converges_into_a_corner(order):
    turn, goal = orthogonal(8), torch.randn(8, dtype=torch.float64)

    def loss(x):
        return torch.linalg.vector_norm((x - goal) @ turn, order, dim=-1)

    assert minimize(loss, 0 * goal, 10_000, seed=0, target=1e-7, vectorized=True).success


def test_learns_the_metric_of_an_ill_conditioned_loss():
    factor = orthogonal(10) * torch.logspace(0, 4, 10)
    start = torch.ones(10, dtype=torch.float64)
    assert minimize(lambda x: (x @ factor).square().sum(), start, 600, seed=0, target=1e-9).success


def test_scaling_by_a_power_of_two_changes_no_point():
    loss, start = wells(on_sphere(5)), on_sphere(5)

    def visited(scale):
        recorder = Recorder(lambda x: scale * loss(x))
        minimize(recorder, start, 1500, seed=0)
        return torch.stack(recorder.points)

    plain = visited(1.0)
    assert torch.equal(visited(2.0**-600), plain) and torch.equal(visited(2.0**600), plain)


@pytest.mark.parametrize(("scale", "shift"), [(1e-30, 0), (1e30, 0), (1, 1e6), (1e-3, -1e3)])
def test_scaled_and_shifted_wells_are_solved(scale, shift):
    loss = wells(on_sphere(6))
    result = minimize(
        lambda x: scale * loss(x) + shift,
        on_sphere(6),
        seed=0,
        target=scale * 1e-6 + shift,
        vectorized=True,
    )
    assert result.success


@pytest.mark.parametrize("bad", [math.nan, math.inf, -math.inf])
def test_slides_along_a_region_that_is_not_finite(bad):
    """The lowest finite loss is on the region's edge."""
    pull = torch.tensor([-0.6, 0.8, 0.0, 0.0], dtype=torch.float64)
    start = geoopt.ManifoldTensor(torch.full_like(pull, 0.5), manifold=geoopt.Sphere())
    result = minimize(
        lambda x: bad if x[0] < 0 else -x @ pull, start, 5000, seed=0, target=-0.8 + 1e-4
    )
    assert result.success and result.x[0] >= 0 and result.fun >= -0.8


@pytest.mark.parametrize("curved", [False, True])
def test_escapes_a_start_that_is_nan(curved):
    start = torch.tensor([0.0, 0.0, 1.0], dtype=torch.float64)
    goal = -start if curved else -20 * start

    def loss(x):
        return (x - goal).square().sum() if x[2] < goal[2] / 2 else math.nan

    x0 = geoopt.ManifoldTensor(start, manifold=geoopt.Sphere()) if curved else start
    result = minimize(loss, x0, 2000, seed=0, target=1e-8)
    assert result.success and result.history[0] == math.inf


def test_survives_a_simulator_that_fails_at_random():
    rng = np.random.default_rng(0)
    loss = lambda x: math.nan if rng.random() < 0.1 else bowl(x)  # noqa: E731
    assert minimize(loss, on_sphere(5), 3000, seed=0, target=1e-8).success


def test_says_so_if_no_loss_is_finite():
    start = on_sphere(3)
    result = minimize(lambda x: math.nan, start, 50, seed=0)
    assert not result.success and "NaN" in result.message
    assert result.fun == math.inf and torch.equal(result.x, start)


@pytest.mark.parametrize("value", [0, 7.5])
def test_says_so_if_the_loss_is_constant(value):
    start = torch.randn(3)
    result = minimize(lambda x: value, start, 500, seed=0)
    assert not result.success and "depend on its argument" in result.message
    assert result.fun == value and torch.equal(result.x, start)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_a_loss_without_a_lower_bound_ends_finite(dtype):
    result = minimize(lambda x: x.sum(), torch.zeros(3, dtype=dtype), 2000, seed=0)
    assert -math.inf < result.fun < -1e6 and result.x.isfinite().all()


@pytest.mark.parametrize("dtype", [torch.float16, torch.float32, torch.float64])
@pytest.mark.parametrize("manifold", [geoopt.Lorentz, geoopt.SymmetricPositiveDefinite])
def test_fn_never_gets_a_point_that_has_overflowed(manifold, dtype):
    start = torch.eye(2, dtype=dtype)[0 if manifold is geoopt.Lorentz else slice(None)]
    loss = Recorder(lambda x: -x.double().square().sum())
    result = minimize(loss, geoopt.ManifoldTensor(start, manifold=manifold()), 400, seed=0)
    assert torch.stack(loss.points).isfinite().all() and result.fun < -1e6


def test_an_error_count_with_no_slope_is_brought_to_zero():
    samples = torch.randn(100, 4, dtype=torch.float64)
    samples *= (samples @ on_sphere(4)).sign()[:, None]
    result = minimize(
        lambda x: (x @ samples.T < 0).sum(-1), on_sphere(4), 5000, seed=0, target=0, vectorized=True
    )
    assert result.success


def test_a_random_loss_is_averaged_and_reported_without_bias():
    deviation, budget = 0.05, 4000
    result = minimize(
        lambda x: bowl(x) + deviation * torch.randn(len(x)),
        on_sphere(5),
        budget,
        seed=0,
        vectorized=True,
    )
    assert bowl(result.x) < deviation / 10
    # The luckiest value is about three deviations too low. The report is a mean of 25 or more.
    assert result.history[-1] < -2 * deviation
    assert result.fun == pytest.approx(float(bowl(result.x)), abs=4 * deviation / 5)


def test_noise_in_proportion_to_the_loss_does_not_stop_convergence():
    result = minimize(lambda x: bowl(x) * (1 + 0.01 * torch.randn(())), on_sphere(5), 2000, seed=0)
    assert bowl(result.x) < 1e-10
