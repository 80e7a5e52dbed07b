"""What ``minimize`` promises about its arguments, its budget and its result."""

import math
import random

import geoopt
import numpy as np
import pytest
import torch
from search.search_cases import TETRAHEDRON, Recorder, bowl, coulomb, on_sphere, wells

from torch_slba import minimize


def test_result_holds_the_best_point_evaluated_and_the_history():
    loss, start = Recorder(wells(on_sphere(4))), on_sphere(4)
    result = minimize(loss, start, 600, seed=0)

    assert result.nfev == len(loss.values) == 600
    assert result.success and "budget" in result.message
    assert result.fun == min(loss.values)
    assert torch.equal(result.x, loss.points[np.argmin(loss.values)])
    assert torch.equal(loss.points[0], start)
    assert result.x.manifold is start.manifold
    np.testing.assert_array_equal(result.history, np.minimum.accumulate(loss.values))
    assert (torch.stack(loss.points).norm(dim=-1) - 1).abs().max() < 1e-14


@pytest.mark.parametrize("budget", [1, 2, 3, 7, 20, 59, 61, 150])
@pytest.mark.parametrize("noise", [0.0, 0.1])
def test_any_budget_is_spent_exactly(budget, noise):
    loss = Recorder(lambda x: bowl(x) + noise * torch.randn(()))
    result = minimize(loss, on_sphere(5), budget, seed=0)
    assert result.nfev == len(loss.values) == len(result.history) == budget
    assert math.isfinite(result.fun)


@pytest.mark.parametrize(("size", "budget"), [(3, 30), (10, 60), (50, 100)])
def test_a_tiny_budget_still_gains(size, budget):
    goal, start = on_sphere(size), on_sphere(size)
    result = minimize(lambda x: 1 - x @ goal, start, budget, seed=0)
    assert result.fun < 0.6 * result.history[0]


def test_x0_is_untouched_even_if_fn_overwrites_its_argument():
    start = geoopt.ManifoldParameter(on_sphere(4))
    before = start.detach().clone()

    def careless(x):
        assert not torch.is_grad_enabled()
        loss = bowl(x)
        x.zero_()
        return loss

    result = minimize(careless, start, 200, seed=0)
    assert torch.equal(start, before) and start.grad is None
    assert bowl(result.x) == result.fun < 1e-12
    assert not result.x.requires_grad


def test_result_can_start_another_search():
    first = minimize(coulomb, on_sphere(4, 3), 40, seed=0)
    second = minimize(coulomb, first.x, 300, seed=0)
    assert second.history[0] == first.fun
    assert second.fun == pytest.approx(TETRAHEDRON, rel=1e-12)


@pytest.mark.parametrize("wrap", [float, np.float64, np.array, np.atleast_1d, torch.tensor])
def test_fn_may_be_numpy_and_return_any_kind_of_number(wrap):
    matrix = np.random.default_rng(0).normal(size=(4, 4))
    matrix += matrix.T
    result = minimize(lambda x: wrap(x.numpy() @ matrix @ x.numpy()), on_sphere(4), 150, seed=0)
    assert result.fun == pytest.approx(np.linalg.eigvalsh(matrix)[0], abs=1e-9)


@pytest.mark.parametrize("container", [list, tuple])
def test_a_sequence_keeps_its_structure_dtypes_and_manifolds(container):
    start = container([on_sphere(3), torch.zeros(2, 2), torch.nn.Parameter(torch.tensor(1.0))])

    def loss(point):
        assert type(point) is container
        direction, matrix, number = point
        return bowl(direction) + (matrix - 3).square().sum() + (number + 2) ** 2

    result = minimize(loss, start, 1500, seed=0, target=1e-8)
    assert result.success and type(result.x) is container
    assert [(x.shape, x.dtype) for x in result.x] == [(x.shape, x.dtype) for x in start]
    assert [hasattr(x, "manifold") for x in result.x] == [True, False, False]


def test_a_module_s_parameters_can_be_x0():
    inputs = torch.randn(20, 2)
    outputs = inputs @ torch.tensor([2.0, -1.0]) + 0.5

    def loss(point):
        return (torch.nn.functional.linear(inputs, *point)[:, 0] - outputs).square().mean()

    assert minimize(loss, torch.nn.Linear(2, 1).parameters(), 500, seed=0, target=1e-8).success


def test_vectorized_makes_the_same_search_in_few_calls():
    loss, start, sizes = wells(on_sphere(6)), on_sphere(6), []

    def batched(points):
        sizes.append(len(points))
        return [loss(point) for point in points]

    single = minimize(loss, start, 1500, seed=3)
    together = minimize(batched, start, 1500, seed=3, vectorized=True)
    np.testing.assert_array_equal(together.history, single.history)
    assert sum(sizes) == 1500 and min(sizes) >= 1
    assert len(sizes) < 1500 / 3


def test_seed_fixes_the_search_and_leaves_global_generators_alone():
    start = on_sphere(4)

    def visited(seed):
        loss = Recorder(bowl)
        minimize(loss, start, 400, seed=seed)
        return loss.values

    states = torch.get_rng_state(), np.random.get_state()[1].copy(), random.getstate()
    assert visited(1) == visited(1) != visited(-2)
    assert torch.equal(torch.get_rng_state(), states[0])
    assert (np.random.get_state()[1] == states[1]).all() and random.getstate() == states[2]

    torch.manual_seed(5)
    first, second = visited(None), visited(None)
    torch.manual_seed(5)
    assert visited(None) == first != second


def off_sphere():
    return geoopt.ManifoldParameter(torch.ones(3), manifold=geoopt.Sphere())


@pytest.mark.parametrize(
    ("arguments", "error", "words"),
    [
        ({"fn": 1.0}, TypeError, "fn must be a function"),
        ({"fn": lambda x: None}, TypeError, "returned None"),
        ({"fn": lambda x: x}, ValueError, "3 values for one point"),
        ({"fn": lambda x: 1j}, TypeError, "complex loss"),
        ({"fn": torch.sum, "vectorized": True}, ValueError, "other axes only"),
        ({"x0": [1.0, torch.ones(2)]}, TypeError, r"x0\[0\] must be a tensor"),
        ({"x0": [[1.0], [1.0, 2.0]]}, ValueError, "unequal length"),
        ({"x0": ["one"]}, TypeError, "must hold numbers"),
        ({"x0": {"a": 1.0}}, TypeError, "not dict"),
        ({"bounds": [(0, 1)] * 3}, ValueError, "manifolds.Box"),
        ({"x0": [0, 0, 0], "bounds": [(0, 1)] * 2}, ValueError, "2 pairs"),
        ({"x0": [0, 0], "bounds": (0, 1)}, TypeError, "for each entry"),
        ({"x0": [0, 0], "bounds": [(0, 1), (2, 1)]}, ValueError, "entry 1"),
        ({"workers": 0}, ValueError, "at least 1"),
        ({"workers": "all"}, TypeError, "like map"),
        ({"workers": 2, "fn": lambda x: 0}, TypeError, "can be pickled"),
        ({"workers": 2, "vectorized": True}, ValueError, "needs no workers"),
        ({"workers": lambda fn, points: []}, ValueError, "0 values for 1 points"),
        ({"maxiter": 5}, TypeError, "unexpected keyword argument 'maxiter'"),
        ({"x0": []}, ValueError, "empty sequence"),
        ({"x0": torch.ones(0)}, ValueError, "empty"),
        ({"x0": torch.arange(3)}, TypeError, "cannot vary smoothly"),
        ({"x0": torch.tensor([math.nan])}, ValueError, "finite point"),
        ({"x0": off_sphere()}, ValueError, "proj_"),
        ({"max_evaluations": 0}, ValueError, "at least 1"),
        ({"max_evaluations": 2.5}, ValueError, "whole number"),
        ({"max_evaluations": math.inf}, ValueError, "whole number"),
        ({"max_evaluations": None}, TypeError, "whole number"),
        ({"seed": 0.5}, TypeError, "seed"),
        ({"target": math.nan}, ValueError, "target"),
        ({"target": "low"}, TypeError, "target"),
        ({"callback": True}, TypeError, "callback"),
        ({"tensorboard": True}, TypeError, "folder or a SummaryWriter"),
    ],
)
def test_bad_input_names_its_cause(arguments, error, words):
    with pytest.raises(error, match=words):
        minimize(**{"fn": bowl, "x0": on_sphere(3), "max_evaluations": 100} | arguments)
