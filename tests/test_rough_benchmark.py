"""The problems and the rivals of the `rough` suite."""

import math

import numpy as np
import pytest
import torch
from sklearn.metrics import f1_score

from examples.benchmarks.rough import black_boxes, metrics, quantum, simulators
from examples.benchmarks.rough.grid import GridStudy
from examples.benchmarks.rough.rivals import SPSA, RandomSearch
from examples.benchmarks.store import Run


def test_a_pole_stays_up_only_if_the_cart_follows_it():
    def returns(policy):
        return simulators.balance_pole(policy, 8, np.random.default_rng(0))

    assert returns(lambda state: state[:, 2] + state[:, 3] / 4).min() == 100
    assert returns(lambda state: state[:, 2] * 0).max() < 15


def test_macro_f1_is_scikit_learns():
    predicted, labels = torch.randint(9, (2, 100))
    expected = f1_score(labels, predicted, labels=range(10), average="macro", zero_division=0)
    assert float(metrics.mean_f1(predicted, labels)) == pytest.approx(expected)


def test_the_ground_energy_is_that_of_free_fermions():
    expected = -sum(2 * math.cos(math.pi * mode / 9) for mode in range(1, 5))
    assert expected == pytest.approx(quantum.GROUND_ENERGY, abs=1e-8)


def test_on_a_line_spsa_moves_by_the_slope_and_random_search_ignores_the_scale():
    def move(rival, slope):
        point = torch.nn.Parameter(torch.zeros(1))
        rival([point], lr=0.1, radius=0.5, seed=0).step(lambda: slope * point[0])
        return point.item()

    assert move(SPSA, 3) == pytest.approx(-0.3)
    assert move(RandomSearch, 3) == pytest.approx(move(RandomSearch, 300))
    assert move(RandomSearch, 3) < 0


def test_the_grid_moves_until_it_surrounds_the_best_mean():
    def fetch(run):
        loss = math.log(run.radius / 9) ** 2 + math.log(run.rate * 27**run.seed * 3) ** 2
        return vars(run) | {"loss": loss}

    outcome = GridStudy(Run("", "", "", 1, rate=1, radius=1), 3, fetch).conduct(fetch)
    assert outcome.bracketed
    assert (outcome.results[0]["radius"], outcome.results[0]["rate"]) == pytest.approx((9, 1 / 81))


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize(
    ("problem", "method", "radius"),
    [("cartpole", "layerwise", None), ("pendulum", "adaptive", None), ("gate", "spsa", 0.1)],
)
def test_every_call_is_charged(problem, method, radius):
    task, calls = black_boxes.ENTRIES[problem].build(0), []
    closure = next(task.closures)
    closures = iter(lambda: lambda: calls.append(0) or closure(), None)
    counted = type(task)(task.model, closures, task.evaluate)
    run = Run("rough", problem, method, 15, rate=radius, radius=radius)
    assert black_boxes.measure(lambda _: counted, run)["evaluations"] == len(calls) == 15
