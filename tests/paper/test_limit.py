"""Theorems 1 and 2: the random ODE approaches a Langevin diffusion."""

import numpy as np
import pytest
import torch
from paper.paper_problems import (
    STRETCH,
    chains_at,
    conformal_drift,
    conformal_frame,
    expectation,
    feed_increments,
    rotation_fields,
    time_average,
    turning_frame,
)

from torch_slba import SLBA
from torch_slba.frames import projected_frame, rotation_frame

START = np.array([0.6, 0.64, 0.48])


def limiting_sde(increments, step, kappa):
    """The paper's Stratonovich SDE for φ = 1 − x₃, by Heun's method. The bracket is −grad φ."""

    def change(x, w):
        loss = 1 - x[:, 2:]
        dither = (np.cos(loss) * w[0] - np.sin(loss) * w[1]) / np.sqrt(kappa)
        descent = np.eye(3)[2] - x[:, 2:] * x
        return step * descent + np.einsum("ci,cik->ck", dither, rotation_fields(x))

    x, path = np.tile(START, (increments.shape[2], 1)), []
    for w in increments:
        first = change(x, w)
        x = x + (first + change(x + first, w)) / 2
        x /= np.linalg.norm(x, axis=1, keepdims=True)
        path.append(x)
    return np.array(path)


def test_theorem_1_paths_approach_the_sde_on_the_same_brownian_path(monkeypatch):
    fine_step, kappa, count = 2.0**-14, 2.0, 64
    fine = np.sqrt(fine_step) * np.random.default_rng(0).normal(size=(4096, 2, count, 3))
    limit, distances = limiting_sde(fine, fine_step, kappa), []
    for stride in (512, 128, 32):
        epsilon = stride * fine_step
        increments = fine.reshape(-1, stride, 2, count, 3).sum(1)
        feed_increments(monkeypatch, increments / np.sqrt(epsilon))
        point = chains_at(START, count)
        optimizer = SLBA(
            [point], epsilon, kappa, frame=rotation_frame, solver="rk4", substeps=4, chains=count
        )
        worst = np.zeros(count)
        for target in limit[stride - 1 :: stride]:
            optimizer.step(lambda point=point: 1 - point[:, 2])
            worst = np.maximum(worst, np.square(point.detach().numpy() - target).sum(1))
        distances.append(worst.mean())
    # The mean square distance is of order ε·log(1/ε), so a fourfold refinement gives over 3.
    # Without the bracket's descent it would level off near 0.04.
    assert distances[0] > 2.5 * distances[1] > 2.5**2 * distances[2]
    assert distances[2] < 0.01


@pytest.mark.parametrize("solver", ["hold", "rk4"])
@pytest.mark.parametrize("name", ["chart", "rotation", "projected", "conformal"])
def test_theorem_2_one_step_has_the_generator_s_moments(monkeypatch, name, solver):
    epsilon, kappa, pairs = 1e-5, 0.5, 4000
    point = chains_at(START, 2 * pairs)
    frame = {
        "chart": None,
        "rotation": rotation_frame,
        "projected": projected_frame(point.manifold),
        "conformal": conformal_frame,
    }[name]
    # Opposite increments cancel the noise of order √ε, which would hide the mean.
    draws = np.random.default_rng(0).normal(size=(2, pairs, 3))
    feed_increments(monkeypatch, [np.concatenate([draws, -draws], axis=1)])
    optimizer = SLBA([point], epsilon, kappa, frame=frame, solver=solver, chains=2 * pairs)
    optimizer.step(lambda: 1 - point[:, 2])
    moves = point.detach().numpy() - START

    # On the round sphere Δx = −2x. In two dimensions a conformal factor just scales the generator.
    speed = np.exp(2 * STRETCH * START[0]) if name == "conformal" else 1
    projector = np.eye(3) - np.outer(START, START)
    means = (moves[:pairs] + moves[pairs:]) / (2 * epsilon)
    squares = moves[:pairs, :, None] * moves[:pairs, None, :] / epsilon
    for samples, expected in ((means, projector[2] - START / kappa), (squares, projector / kappa)):
        error = np.abs(samples.mean(0) - speed * expected)
        assert (error < 4 * samples.std(0) / np.sqrt(pairs)).all()


@pytest.mark.parametrize("drift", ["auto", "zero"])
def test_the_turning_frame_needs_its_compensation_drift(drift):
    count, epsilon = 512, 0.02
    generator = np.random.default_rng(0)
    gibbs = [generator.uniform(-np.pi, np.pi, count), generator.vonmises(0, 2, count)]
    angles = torch.nn.Parameter(torch.tensor(np.stack(gibbs, 1)))
    optimizer = SLBA(
        [angles],
        epsilon,
        1.0,
        frame=turning_frame,
        drift=drift,
        solver="rk4",
        substeps=3,
        chains=count,
    )
    mean, error = time_average(
        optimizer,
        lambda: 1 - angles[:, 1].cos(),
        lambda: angles[:, 1].sin(),
        burn_in=1.5,
        duration=2,
    )
    # Without the drift, t₂ is pushed by 1/2: a tilted periodic potential, whose law is known.
    push = 0.0 if drift == "auto" else 0.5

    def density(t):
        def potential(s):
            return 2 * (-np.cos(s) - push * s)

        return expectation(
            lambda s: np.exp(potential(s) - potential(t)), np.ones_like, t, t + 2 * np.pi
        )

    expected = expectation(np.sin, density, -np.pi, np.pi)
    assert mean == pytest.approx(expected, abs=3 * error + 3 * epsilon)
    assert (abs(mean) > 0.2) == (drift == "zero")


def test_a_frame_with_its_own_metric_gives_the_gibbs_law_for_its_own_volume():
    count, epsilon, kappa = 512, 0.02, 1.0
    point = chains_at([0.0, 1.0, 0.0], count)
    # The one-step tests show that drift="auto" gives this same drift, at several times the cost.
    frame = {"frame": conformal_frame, "drift": conformal_drift}
    optimizer = SLBA([point], epsilon, kappa, solver="rk4", substeps=3, chains=count, **frame)
    mean, error = time_average(
        optimizer, lambda: -point[:, 0] / 8, lambda: point[:, 0], burn_in=2, duration=3
    )

    def mean_under(volume):
        # By Archimedes' theorem, x₁ is uniform under the embedded volume.
        return expectation(lambda x: x, lambda x: np.exp(2 * kappa * x / 8) * volume(x), -1, 1)

    own, embedded = mean_under(lambda x: np.exp(-2 * STRETCH * x)), mean_under(np.ones_like)
    assert mean == pytest.approx(own, abs=3 * error + epsilon)
    assert abs(mean - embedded) > 10 * error
