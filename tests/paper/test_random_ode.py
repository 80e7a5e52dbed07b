"""The dither and one step of the random ODE, against the paper's equations typed out afresh."""

import numpy as np
import pytest
import torch
from paper.paper_problems import (
    STRETCH,
    chains_at,
    conformal_frame,
    feed_increments,
    rotation_fields,
)
from scipy.integrate import solve_ivp

from torch_slba import SLBA
from torch_slba.dither.mcshane import McShanePath
from torch_slba.frames import rotation_frame

START = np.array([0.6, 0.0, 0.8])
#: One pair of increments for each field. The signs agree, differ, and differ the other way round.
INCREMENTS = np.array([[0.7, -1.1, 0.4], [1.3, 0.6, -0.9]])


def curves(s, kappa):
    """U¹ and U²."""
    a = 1 + np.sqrt(2 * np.pi**2 * kappa + 1)
    return s + a / np.pi * np.array([np.sin(2 * np.pi * s) / 2, np.sin(np.pi * s) ** 2])


def velocities(s, kappa):
    return curves(s + 1e-30j, kappa).imag / 1e-30


def one_step(fields, drift, loss, epsilon, kappa):
    """The time-1 solution of the paper's one-step ODE."""
    w1, w2 = np.sqrt(epsilon) * INCREMENTS

    def rate(s, y):
        u1, u2 = velocities(s, kappa)
        b1, b2 = w1 * np.where(w1 * w2 >= 0, u1, u2), w2 * np.where(w1 * w2 >= 0, u2, u1)
        dither = np.cos(loss(y)) * b1 - np.sin(loss(y)) * b2
        return epsilon * drift(y) / kappa + dither @ fields(y) / np.sqrt(kappa)

    return solve_ivp(rate, (0, 1), START, method="DOP853", rtol=1e-13, atol=1e-13).y[:, -1]


def loss_at(x):
    return 1 - x[..., 2] + x[..., 0] * x[..., 1]


def stretch(x):
    return np.exp(STRETCH * x[0])


FRAMES = {
    "rotation": (rotation_frame, rotation_fields, np.zeros_like),
    "conformal": (
        conformal_frame,
        lambda x: stretch(x) * rotation_fields(x),
        lambda x: -STRETCH / 2 * stretch(x) ** 2 * (np.eye(3)[0] - x[0] * x),
    ),
    "chart of flat space": (None, lambda x: np.eye(3), np.zeros_like),
}


def stepped(monkeypatch, frame, **settings):
    feed_increments(monkeypatch, [INCREMENTS[:, None]])
    point = chains_at(START, 1) if frame else torch.nn.Parameter(torch.tensor(START[None]))

    def loss():
        assert frame is None or abs(point.norm() - 1) < 1e-14, "evaluated off the manifold"
        return loss_at(point)

    SLBA([point], frame=frame, chains=1, **settings).step(loss)
    return point.detach().numpy()[0]


@pytest.mark.parametrize(("frame", "fields", "drift"), FRAMES.values(), ids=FRAMES)
def test_rk4_converges_to_scipy_s_solution_at_fourth_order(monkeypatch, frame, fields, drift):
    exact, counts = one_step(fields, drift, loss_at, 0.05, 2.0), [16, 32, 64, 128]
    ends = [
        stepped(monkeypatch, frame, lr=0.05, kappa=2.0, solver="rk4", substeps=n) for n in counts
    ]
    errors = np.linalg.norm(ends - exact, axis=1)
    assert errors[-1] < 1e-8
    assert -np.polyfit(np.log(counts), np.log(errors), 1)[0] == pytest.approx(4, abs=0.3)


@pytest.mark.parametrize(("frame", "fields", "drift"), FRAMES.values(), ids=FRAMES)
def test_hold_converges_to_the_same_solution(monkeypatch, frame, fields, drift):
    exact = one_step(fields, drift, loss_at, 0.05, 2.0)
    ends = [stepped(monkeypatch, frame, lr=0.05, kappa=2.0, substeps=n) for n in (16, 64)]
    coarse, fine = np.linalg.norm(ends - exact, axis=1)
    assert coarse / fine == pytest.approx(4, rel=0.25)


def test_gain_is_the_same_algorithm_on_a_scaled_loss(monkeypatch):
    frame, fields, drift = FRAMES["conformal"]
    exact = one_step(fields, drift, lambda x: 4 * loss_at(x), 0.05 / 4, 2.0 / 4)
    end = stepped(monkeypatch, frame, lr=0.05, kappa=2.0, gain=4.0, solver="rk4", substeps=64)
    np.testing.assert_allclose(end, exact, atol=1e-7)


@pytest.mark.parametrize("kappa", [0.1, 25.0, 1e6])
def test_the_path_is_the_paper_s(kappa):
    path = McShanePath(0.02, kappa)
    for s in (0, 0.3, 0.75, 1):
        scale = np.sqrt(0.02 / kappa)
        np.testing.assert_allclose(path.position(s), scale * curves(s, kappa), atol=1e-12)
        np.testing.assert_allclose(path.velocity(s), scale * velocities(s, kappa), atol=1e-12)


def traced_dither(epsilon, kappa, substeps, count):
    """The vertices of both dither paths. A constant loss of 0 moves by b₁, and of −π/2 by b₂."""

    def trace(constant):
        point, visited = torch.nn.Parameter(torch.zeros(count, dtype=torch.float64)), []

        def loss():
            visited.append(point.detach().numpy().copy())
            return constant

        SLBA([point], lr=epsilon, kappa=kappa, substeps=substeps, seed=1).step(loss)
        return np.array([*visited[-substeps:], point.detach().numpy()])

    return trace(0.0), trace(-np.pi / 2)


constant_loss = pytest.mark.filterwarnings("ignore:The loss does not change")


@constant_loss
def test_end_points_are_independent_brownian_increments():
    count = 40_000
    first, second = traced_dither(0.02, 4.0, 5, count)
    ends = np.array([first[-1], second[-1]]) / np.sqrt(0.02 / 4.0)
    assert not first[0].any()
    np.testing.assert_allclose(ends.mean(1), 0, atol=4 / np.sqrt(count))
    np.testing.assert_allclose(np.cov(ends), np.eye(2), atol=4 * np.sqrt(2 / count))
    np.testing.assert_allclose((ends**4).mean(1), 3, atol=4 * np.sqrt(96 / count))


@constant_loss
def test_the_curves_swap_where_the_increments_differ_in_sign():
    first, second = traced_dither(0.02, 4.0, 400, 50)
    u1, u2 = curves(np.linspace(0, 1, 401)[:, None], 4.0)
    agree = first[-1] * second[-1] >= 0
    assert 0 < agree.sum() < 50
    np.testing.assert_allclose(first / first[-1], np.where(agree, u1, u2), atol=1e-3)
    np.testing.assert_allclose(second / second[-1], np.where(agree, u2, u1), atol=1e-3)


@constant_loss
@pytest.mark.parametrize("kappa", [0.5, 25.0, np.inf])
@pytest.mark.parametrize("substeps", [3, 5, 16])
def test_every_loop_turns_the_same_way_with_mean_area_epsilon(kappa, substeps):
    first, second = traced_dither(0.02, kappa, substeps, 40_000)
    areas = (first[:-1] * second[1:] - second[:-1] * first[1:]).sum(0) / 2
    assert (areas > 0).all()
    assert areas.mean() == pytest.approx(0.02, abs=4 * areas.std() / np.sqrt(len(areas)))
