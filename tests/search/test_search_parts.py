"""The polish's measurements, against what they estimate."""

import numpy as np
import pytest
import torch
from search.search_cases import on_sphere

from torch_slba.search.objective import Objective
from torch_slba.search.polish.frame import Frame
from torch_slba.search.polish.gradients import frame_gradient
from torch_slba.search.polish.line_search import line_search
from torch_slba.search.polish.noise import measure_noise
from torch_slba.search.polish.sparse import SparseGradients
from torch_slba.search.polish.walker import Walker, secant_update
from torch_slba.search.space import Space


def walker_on(loss, start):
    """A walker at ``start``, on the loss shifted to be 1 there."""
    space, shift = Space(start), 1 - loss(start)
    objective = Objective(lambda x: loss(x) + shift, space, 10**6)
    objective._unit = 1.0
    walker = Walker(objective, space.start, 1.0, np.random.default_rng(0))
    walker.noise = 5e-16
    return walker


def frame_vectors(frame):
    ends = frame.points(1e-6 * np.concatenate([np.eye(frame.dimension), -np.eye(frame.dimension)]))
    ahead, behind = ends[0].flatten(1).chunk(2)
    return (ahead - behind) / 2e-6


def test_frame_is_orthonormal_and_turns_smoothly_as_it_travels():
    space = Space(on_sphere(2, 4))
    frame = Frame(space, space.start)
    assert frame.dimension == 6
    before = frame_vectors(frame)
    for _ in range(40):
        frame.advance(np.array([0.1, 0, 0.05, 0, -0.1, 0]))
        after = frame_vectors(frame)
        assert (after @ after.T - torch.eye(6)).abs().max() < 0.05
        assert (after * before).sum(1).min() > 0.95
        before = after


@pytest.mark.parametrize("measure", [frame_gradient, lambda w: SparseGradients(w).measure(1e-8)])
def test_a_dense_gradient_costs_one_evaluation_a_dimension(measure):
    pull = torch.randn(3, 4, dtype=torch.float64)
    walker = walker_on(lambda x: (x * pull).sum(), on_sphere(3, 4))
    expected = frame_vectors(walker.frame) @ pull.flatten()
    np.testing.assert_allclose(measure(walker), expected, atol=1e-6)
    assert walker.objective.count == 9


# Bisection probes the whole, splits it, and halves five more times for each block that matters.
# A pair needs three probes at this precision. Either way, each block then takes one more.
@pytest.mark.parametrize(
    ("active", "first_cost", "later_cost"), [([5, 40], 14, 5), ([5, 20, 40], 19, 19)]
)
def test_the_gradient_of_a_local_term_costs_far_less(active, first_cost, later_cost):
    pull = torch.zeros(64, 3, dtype=torch.float64)
    pull[active] = torch.randn(len(active), 3, dtype=torch.float64)
    walker = walker_on(lambda x: (x * pull).sum(), on_sphere(64, 3))
    expected = frame_vectors(walker.frame) @ pull.flatten()
    gradients, counts = SparseGradients(walker), [0]
    for _ in range(6):
        np.testing.assert_allclose(gradients.measure(1e-8), expected, atol=1e-5)
        counts.append(walker.objective.count)
    assert np.diff(counts)[[0, -1]].tolist() == [first_cost, later_cost]


@pytest.mark.parametrize("lowest", [1e-3, 0.3, 2.0])
def test_line_search_finds_a_parabola_s_vertex(lowest):
    walker = walker_on(lambda x: (x[0] - lowest) ** 2, torch.zeros(1, dtype=torch.float64))
    assert line_search(walker, np.ones(1), -2 * lowest).length == pytest.approx(lowest)


def test_noise_is_measured_without_bias():
    walker = walker_on(lambda x: x.sum() + 0.01 * torch.randn(()), on_sphere(3))
    variances = []
    for _ in range(100):
        measure_noise(walker)
        variances.append(walker.noise**2)
    # Each has four degrees of freedom, so the mean's standard error is 7%.
    assert np.mean(variances) == pytest.approx(1e-4, rel=0.25)
    assert walker.objective.random


def test_a_kink_is_not_noise():
    walker = walker_on(lambda x: 100 * x.abs().sum(), torch.zeros(3, dtype=torch.float64))
    measure_noise(walker)
    assert walker.noise < 1e-15 and not walker.objective.random


def test_secant_updates_along_conjugate_steps_give_the_inverse_hessian():
    factor = np.random.default_rng(0).normal(size=(4, 4))
    hessian, metric = factor @ factor.T, np.eye(4)
    for step in np.linalg.inv(factor):
        metric = secant_update(metric, step, hessian @ step)
    np.testing.assert_allclose(metric @ hessian, np.eye(4), atol=1e-8)
