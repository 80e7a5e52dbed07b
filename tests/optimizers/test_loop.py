"""AdaptiveSLBA's dither and solver, against linear algebra and the equation as written."""

import numpy as np
import pytest
import torch

from torch_slba.dither.fourier import FourierDither, fourier_loop
from torch_slba.dither.stream import Span, draw_signs
from torch_slba.solvers.picard import integrate_loop


def span(size, offset=0):
    return Span(offset, size, 1, torch.float64, torch.device("cpu"))


@pytest.mark.parametrize("modes", [1, 2, 7, 16])
def test_the_modes_are_orthonormal_with_mean_zero(modes):
    loop = fourier_loop(modes)
    assert np.allclose(loop.mean(axis=0), 0)
    assert np.allclose(loop.T @ loop / len(loop), np.eye(modes))


@pytest.mark.parametrize("size", [3, 7, 30, 35])
def test_a_sweep_measures_every_direction_once(size):
    dither = FourierDither(seed=0, size=size, probes=8, keep=True)
    each_mode = np.eye(dither.modes)[:, None]
    steps = range(dither.sweep_length)
    directions = torch.cat([dither.coordinates(span(size), s, each_mode)[:, 0] for s in steps])
    assert torch.allclose(directions.T @ directions / len(steps), torch.eye(size).double())


def test_signs_are_fair_and_unrelated_between_steps_and_spans():
    size = 40_000
    draws = [draw_signs(span(size, offset), 0, step) for offset in (0, size) for step in (0, 1)]
    signs = torch.cat([*draws, torch.ones(1, size)])
    assert (signs.abs() == 1).all()
    assert (signs @ signs.T / size - torch.eye(5)).abs().max() < 4.5 / size**0.5


def test_the_move_is_minus_the_time_step_times_the_gradient():
    """With θ of RMS 0.2, the sine falls short of linear by about 2%."""
    loop, radius, time_step = fourier_loop(7), np.full(200, 1e-6), np.full(200, 0.3)
    gradients = np.random.default_rng(0).normal(size=(7, 200))
    moves = integrate_loop(loop, 5 + radius * (loop @ gradients), radius, time_step)
    errors = np.linalg.norm(moves + 0.3 * gradients.T, axis=1)
    assert (errors < 0.05 * 0.3 * np.linalg.norm(gradients, axis=0)).all()


def test_equal_losses_or_no_time_give_no_move():
    loop, one = fourier_loop(7), np.ones(1)
    assert not integrate_loop(loop, np.full((8, 1), 3.0), one, one).any()
    assert not integrate_loop(loop, np.arange(8.0)[:, None], one, 0 * one).any()
