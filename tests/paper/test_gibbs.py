"""The long-run law is proportional to exp(−2κφ), against closed forms and quadrature."""

import geoopt
import numpy as np
import pytest
import torch
from paper.paper_problems import chains_at, expectation, time_average
from scipy.special import digamma

from torch_slba import SLBA
from torch_slba.annealing import GeometricKappa
from torch_slba.frames import rotation_frame

SOUTH, NORTH = [0.0, 0.0, -1.0], [0.0, 0.0, 1.0]


def mean_loss(point, loss, *, burn_in, duration, **settings):
    optimizer = SLBA([point], chains=len(point), **settings)
    return time_average(optimizer, loss, loss, burn_in=burn_in, duration=duration)


def test_the_paper_s_example_by_default_at_five_evaluations_a_step():
    point = chains_at(SOUTH, 1024)
    optimizer = SLBA([point], lr=0.02, kappa=25.0, chains=1024)

    def loss():
        return 1 - point[:, 2]

    mean, error = time_average(optimizer, loss, loss, burn_in=10, duration=10)
    assert error < 0.00025
    assert mean == pytest.approx(0.020, abs=0.001)
    assert optimizer.evaluations == 5 * 1000 + 1


def test_the_literal_ode_has_a_bias_in_proportion_to_epsilon():
    point = chains_at(NORTH, 1024)
    literal = {"kappa": 25.0, "frame": rotation_frame, "solver": "rk4", "substeps": 4}
    # E φ relaxes at rate 2. The second run goes on from the first, and so starts close.
    (coarse, coarse_error), (fine, fine_error) = (
        mean_loss(point, lambda: 1 - point[:, 2], lr=lr, burn_in=wait, duration=time, **literal)
        for lr, wait, time in ((0.02, 2.5, 2), (0.01, 1.2, 1.3))
    )
    assert coarse == pytest.approx(0.033, abs=3 * coarse_error)
    tolerance = 3 * np.hypot(fine_error, coarse_error / 2)
    assert tolerance < (coarse - 0.02) / 4
    assert fine - 0.02 == pytest.approx((coarse - 0.02) / 2, abs=tolerance)


@pytest.mark.parametrize(
    "manifold", [geoopt.CanonicalStiefel(), geoopt.EuclideanStiefel()], ids=str
)
@pytest.mark.parametrize("columns", [3, 2])
def test_rotations_under_both_stiefel_metrics(manifold, columns):
    # Two columns determine a rotation, so the tall chart must give the same law as the square.
    kappa, point = 2.0, chains_at(torch.eye(3, columns), 512, manifold)

    def loss():
        third = torch.linalg.cross(point[..., 0], point[..., 1])
        return (3 - point[:, 0, 0] - point[:, 1, 1] - third[:, 2]) / 2

    mean, error = mean_loss(point, loss, lr=0.02, kappa=kappa, burn_in=4, duration=6)
    # φ = 1 − cos(angle), and Haar's measure gives the angle the density 1 − cos(angle).
    exact = expectation(
        lambda t: 1 - np.cos(t),
        lambda t: (1 - np.cos(t)) * np.exp(-2 * kappa * (1 - np.cos(t))),
        0,
        np.pi,
    )
    assert mean == pytest.approx(exact, abs=3 * error + 0.02 * exact)


def _cosh_distance(x):
    return (1 + x.square().sum(-1)) / (1 - x.square().sum(-1))


OPEN_SPACES = {
    # In the hyperbolic plane cosh(distance) − 1 is exponential, with mean 1/2κ.
    "lorentz": (geoopt.Lorentz(), [1.0, 0.0, 0.0], lambda x: x[:, 0] - 1, 1 / 4),
    "poincare": (geoopt.PoincareBall(), [0.0, 0.0], lambda x: _cosh_distance(x) - 1, 1 / 4),
    # A Wishart law with 4κ degrees of freedom and mean I.
    "positive-definite": (
        geoopt.SymmetricPositiveDefinite(),
        torch.eye(2),
        lambda x: x[:, 0, 0] + x[:, 1, 1] - x.logdet() - 2,
        2 * np.log(4) - digamma(4) - digamma(3.5),
    ),
}


@pytest.mark.parametrize(
    ("manifold", "start", "loss", "exact"), OPEN_SPACES.values(), ids=OPEN_SPACES
)
def test_spaces_that_are_not_compact(manifold, start, loss, exact):
    point = chains_at(start, 512, manifold)
    mean, error = mean_loss(point, lambda: loss(point), lr=0.01, kappa=2.0, burn_in=2.5, duration=3)
    assert mean == pytest.approx(exact, abs=3 * error + 0.01 * exact)


def two_wells(height):
    """A shallow well at the south pole and a deep one at the north pole."""
    return -(height**2) / 2 - 0.15 * height


def test_chains_leave_the_shallow_well_and_share_themselves_by_gibbs_mass():
    shares = []
    # The relaxation times are those of the diffusion's generator, from its second eigenvalue.
    for kappa, relaxation in ((1.0, 1.5), (2.0, 4.6)):
        point = chains_at(SOUTH, 1024)
        # The share is biased by about −0.4·ε. So cross the barrier in long steps, then shorten.
        for lr, burn_in, duration in (
            (0.1, 4 * relaxation, 1),
            (0.025, relaxation, 2 * relaxation),
        ):
            share, error = time_average(
                SLBA([point], lr=lr, kappa=kappa, chains=1024),
                lambda point=point: two_wells(point[:, 2]),
                lambda point=point: point[:, 2] > 0,
                burn_in=burn_in,
                duration=duration,
            )
        mass = expectation(lambda z: z > 0, lambda z, k=kappa: np.exp(-2 * k * two_wells(z)), -1, 1)
        assert share == pytest.approx(mass, abs=4 * error)
        shares.append(share)
    assert shares[0] + 0.04 < shares[1]


def test_annealing_finds_the_deep_well_where_a_cold_run_stays_trapped():
    def deep_share(kappa, gamma):
        point = chains_at(SOUTH, 256)
        optimizer = SLBA([point], lr=0.1, kappa=kappa, chains=256)
        schedule = GeometricKappa(optimizer, gamma)
        for _ in range(600):
            optimizer.step(lambda: two_wells(point[:, 2]))
            schedule.step()
        return (point[:, 2] > 0.8).double().mean()

    assert deep_share(50.0, 1.0) == 0
    assert deep_share(1.0, 50 ** (1 / 600)) > 0.7
