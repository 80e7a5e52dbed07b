"""What people bring to SciPy: arrays, units, bounds, small budgets, noise and rounding."""

import math

import geoopt
import numpy as np
import pytest
import scipy.optimize
import torch
from search.search_cases import Recorder, bowl, on_sphere

from examples.benchmarks.search import methods, problems
from torch_slba import minimize
from torch_slba.manifolds import Box


def distance(x, centre=1.0):
    return np.sum((x - centre) ** 2)


@pytest.mark.parametrize(
    "start",
    [[0, 0], (0.0, 2.0), 3.0, np.zeros((2, 2)), np.arange(3)[::-1], np.zeros(2, np.float32)],
    ids=repr,
)
def test_numbers_in_give_arrays_out(start):
    loss, like = Recorder(distance), np.atleast_1d(np.asarray(start) * 1.0)
    result = minimize(loss, start, 80, seed=0)
    assert result.success and result.fun < 1e-10
    kinds = {(type(x), x.shape, x.dtype) for x in [*loss.points, result.x]}
    assert kinds == {(np.ndarray, like.shape, like.dtype)}


def test_runs_as_a_method_of_scipy():
    points, results = [], []

    def run(callback, **options):
        bounds, options = scipy.optimize.Bounds(-1, [3, 1]), {"maxfev": 90, "seed": 0} | options
        return scipy.optimize.minimize(
            distance, [0, 0], (2,), minimize, bounds=bounds, callback=callback, options=options
        )

    def stop(intermediate_result):
        results.append(intermediate_result)
        raise StopIteration

    result = run(points.append)
    np.testing.assert_allclose(result["x"], [2, 1], atol=1e-6)
    assert (result.success, result.status, result.nfev, result.nit) == (True, 0, 90, len(points))
    np.testing.assert_array_equal(points[-1], result.x)
    assert not run(stop).success and results[0].fun == 8
    with pytest.warns(scipy.optimize.OptimizeWarning, match="ignores maxiter"):
        run(None, maxiter=3)
    with pytest.raises(ValueError, match="no constraints"):
        scipy.optimize.minimize(distance, [0], method=minimize, constraints={"type": "eq"})


@pytest.mark.parametrize("options", [{}, {"vectorized": True}, {"workers": map}])
@pytest.mark.parametrize("kind", [StopIteration, GeneratorExit, ValueError])
def test_an_exception_reaches_the_caller_unchanged(kind, options):
    error, calls = kind("mine"), []

    def failing(x):
        calls.append(x)
        if len(calls) == 4:
            raise error
        return np.sum(x**2, axis=-1)

    with pytest.raises(kind, match=r"^mine$") as caught:
        minimize(failing, np.ones(3), 50, **options)
    assert caught.value is error


@pytest.mark.parametrize("seed", range(3))
def test_physical_fits_reach_round_off(seed):
    for problem in problems.fits(np.random.default_rng(seed)):
        assert minimize(problem.loss, problem.start, 3000, seed=seed, target=1e-20).success


def test_units_come_from_the_bounds_where_the_start_is_zero():
    sizes = np.array([1e-9, 1.0, 1e6])
    bounds = np.outer(sizes, [-2, 2])
    loss = lambda x: scipy.optimize.rosen(x / sizes)  # noqa: E731
    assert minimize(loss, np.zeros(3), 400, bounds=bounds, seed=0, target=1e-12).success


@pytest.mark.parametrize("start", [[1e-9, 0.5, 2.0], [1e-12] * 3, [0.0, 0.0, 1e3]])
def test_an_entry_that_is_small_by_chance_is_not_frozen(start):
    assert minimize(distance, start, 300, seed=0, target=1e-12).success


@pytest.mark.parametrize("start", [[14.0, 14.0], [26.0]])
def test_a_loss_that_starts_tiny_is_followed_to_its_depth(start):
    assert minimize(lambda x: -np.exp(-x @ x), start, 1000, seed=0).fun == pytest.approx(-1)


def test_a_loss_that_starts_huge_is_followed_to_its_floor():
    with np.errstate(over="ignore"):
        result = minimize(lambda x: np.exp(x @ x), [14.0, 15.0], 1000, seed=0)
    assert result.fun == pytest.approx(1, abs=1e-9)


def test_success_means_that_the_descent_converged():
    cut_short = minimize(scipy.optimize.rosen, np.zeros(6), 150, seed=0)
    assert not cut_short.success and "still falling" in cut_short.message
    finished = minimize(scipy.optimize.rosen, np.zeros(6), 800, seed=0)
    assert finished.success and finished.fun < 1e-12 and "converged" in finished.message
    endless = minimize(np.sum, np.zeros(2), 500, seed=0)
    assert not endless.success and "diverged" in endless.message


@pytest.mark.parametrize("sizes", [[1e-4, 1e-4, 1e6], [1e8, 1, 1e9], [1e2, 1e-4, 1e-8]])
def test_units_that_nothing_reveals_are_found_or_are_no_success(sizes):
    result = minimize(lambda x: np.log1p(distance(x / sizes)), np.zeros(3), 1000, seed=0)
    assert result.success == (result.fun < 1e-12)


def test_a_few_noisy_evaluations_gain_much():
    rng = np.random.default_rng(0)
    ends = [
        minimize(lambda x: distance(x) + 0.02 * rng.normal(), [0, 0], 20, seed=s) for s in range(7)
    ]
    assert np.median([distance(end.x) for end in ends]) < 0.05


def test_a_stall_is_no_success():
    rng, values = np.random.default_rng(0), {}
    result = minimize(
        lambda x: values.setdefault(x.tobytes(), rng.random()), [1.0, 1.0], 2000, seed=0
    )
    assert not result.success and "budget" in result.message


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("condition", [10, 1e4])
def test_a_minimum_on_several_faces(condition, seed):
    problem = problems.bowl_on_faces(np.random.default_rng(seed), 6, condition)
    loss = Recorder(problem.loss)
    result = minimize(loss, problem.start, 500, bounds=problem.bounds, seed=seed)
    assert result.success and result.fun < 1e-10
    assert np.min(loss.points) >= 0 and np.max(loss.points) <= 1


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize("kind", ["smooth", "kinked", "noisy", "rounded"])
def test_no_kind_of_descent_leaves_the_bounds(kind, dtype):
    rng, low, high = np.random.default_rng(0), [0.7, -math.inf, 0.5, -3], [math.inf, -1.1, 0.5, 3]
    loss = Recorder(
        {
            "smooth": lambda x: distance(x, 0.1),
            "kinked": lambda x: np.abs(x - 0.1).sum(),
            "noisy": lambda x: distance(x, 0.1) + 0.01 * rng.normal(),
            "rounded": lambda x: round(float(distance(x, 0.1)), 2),
        }[kind]
    )
    bounds = [(0.7, None), (None, -1.1), (0.5, 0.5), (-3, 3)]
    result = minimize(loss, np.array([2, -2, 0.5, 3], dtype), 1000, bounds=bounds, seed=0)
    assert (np.array(loss.points) >= low).all() and (np.array(loss.points) <= high).all()
    np.testing.assert_allclose(result.x, [0.7, -1.1, 0.5, 0.1], atol=0.1)


def test_a_start_outside_the_bounds_is_moved_in():
    with pytest.warns(UserWarning, match="outside the bounds"):
        assert minimize(distance, [5.0], 1, bounds=[(2, 3)]).x == [3]


def test_a_box_beside_a_sphere():
    start = [on_sphere(3), geoopt.ManifoldTensor(torch.ones(2).double(), manifold=Box(0.5, 2))]
    result = minimize(lambda point: bowl(point[0]) + point[1].sum(), start, 300, seed=0)
    assert result.fun == pytest.approx(1, abs=1e-10) and result.x[1].manifold is start[1].manifold


@pytest.mark.parametrize("n", [2, 10])
def test_small_budgets_have_no_cliff(n):
    budgets, ratios = [n + 2, n + 4, 2 * n + 3, 3 * n + 5, 3 * n + 6], []
    for seed in range(3):
        for loss, start in list(problems.small_budget(np.random.default_rng(seed), n).values())[:2]:
            peers = Recorder(loss), Recorder(loss)
            for peer, (method, limit) in zip(peers, methods.SMALL_PEERS.items(), strict=True):
                scipy.optimize.minimize(peer, start, method=method, options={limit: budgets[-1]})
            ours = [minimize(loss, start, budget, seed=seed).fun for budget in budgets]
            best = [min(min(peer.values[:budget]) for peer in peers) for budget in budgets]
            ratios.append(np.maximum(ours, 1e-12) / best)
    assert (np.median(ratios, axis=0) < 1.5).all()


def test_shot_noise_never_sends_a_circuit_astray():
    for seed in range(12):
        problem = problems.quantum_circuit(np.random.default_rng(seed))
        result = minimize(problem.loss, problem.start, 1000, seed=seed)
        assert problem.mean(result.x) < -4.3 and np.abs(result.x).max() < 20


def test_stepped_wells_are_found_more_often_than_by_random_search():
    def solved(method):
        cases = [problems.stepped_wells(np.random.default_rng(s), 2, 1000) for s in range(10)]
        return sum(methods.run(method, case, s)[0] <= case.target for s, case in enumerate(cases))

    assert solved(methods.minimize) >= max(7, solved(methods.random_search))


def test_a_stepped_loss_of_one_variable_does_as_well_as_random_search():
    cases = [problems.stepped_wells(np.random.default_rng(s), 1, 200) for s in range(100)]
    solved = sum(methods.run(methods.minimize, c, s)[0] <= c.target for s, c in enumerate(cases))
    # The floor is 0.45 widths across, so 200 random points find it 88 times in 100, give or take 3.
    assert solved >= 85


@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
@pytest.mark.parametrize("high", [1e9, 1e14, 1e30, np.finfo(float).max])
def test_a_huge_bound_is_as_good_as_none(high, dtype):
    start = torch.tensor([1500.0], dtype=dtype)
    result = minimize(lambda x: x[0] + 1 / x[0], start, 300, bounds=[(1e-12, high)], seed=0)
    assert result.fun == pytest.approx(2, abs=1e-6)


def test_huge_bounds_are_the_unit_of_a_loss_that_varies_over_their_width():
    def loss(x):
        return (x[0] / 1e23 - 6) ** 2 + (x[1] - 2) ** 2

    result = minimize(loss, [0, 0], 300, bounds=[(0, 1e24), (-1e24, 1e24)], seed=0)
    np.testing.assert_allclose(result.x, [6e23, 2], rtol=1e-6)


def test_scipy_may_set_no_limit_and_gets_status_99_from_a_callback():
    def stop(intermediate_result):
        raise StopIteration

    def run(**arguments):
        options = {"maxfev": np.inf, "seed": 0, "target": 1e-9}
        return scipy.optimize.minimize(distance, [0], method=minimize, options=options, **arguments)

    assert (run().status, run(callback=stop).status) == (0, 99)


@pytest.mark.parametrize("vectorized", [False, True])
def test_a_masked_loss_is_a_failure(vectorized):
    def loss(x):
        hidden = np.ma.masked_equal(np.where(x[..., 0] > 0.5, -999, (x[..., 0] - 1) ** 2), -999)
        return hidden[()]

    result = minimize(loss, [0.0], 200, seed=0, vectorized=vectorized)
    assert result.fun == pytest.approx(0.25, abs=1e-2)


def test_a_masked_start_is_refused():
    with pytest.raises(ValueError, match="x0 holds NaN"):
        minimize(distance, np.ma.masked_equal([0.0, -999.0], -999))


@pytest.mark.parametrize(
    ("rounding", "unit", "is_bounded"),
    [(np.round, 1, True), (np.floor, 0.01, True), (np.round, 1, False)],
)
def test_success_on_a_rounded_loss_leaves_no_lower_neighbour(rounding, unit, is_bounded):
    successes = 0
    for seed in range(4):
        random = np.random.default_rng(seed)
        best, mixing = random.integers(-8, 8, 14), random.normal(size=(30, 14))
        low, high = (
            unit * (best - random.integers(3, 12, 14)),
            unit * (best + random.integers(3, 12, 14)),
        )

        def error(x, best=best, mixing=mixing):
            return float(np.square(mixing @ (rounding(x / unit) - best)).sum())

        bounds = list(zip(low, high, strict=True)) if is_bounded else None
        result = minimize(error, (low + high) / 2, 3_000, bounds=bounds, seed=seed)
        moves = unit * np.concatenate([np.eye(14), -np.eye(14)])
        assert not result.success or min(error(result.x + move) for move in moves) >= result.fun
        successes += result.success
    assert successes >= 2
