"""What AdaptiveSLBA's tuning must do with nothing but its defaults."""

import itertools
import math

import geoopt
import numpy as np
import pytest
import torch
from optimizers.toy import Toy, sphere_point, train, train_to
from torch import nn
from torch.nn.functional import cross_entropy

from torch_slba import AdaptiveSLBA


def rayleigh(dtype=torch.float64):
    """A point, and a loss whose least value is 0."""
    point = sphere_point(*range(1, 13), dtype=dtype)
    eigenvalues = torch.linspace(0, 1, 12, dtype=dtype)
    return point, lambda: eigenvalues @ point.square()


@pytest.mark.parametrize(("scale", "shift"), [(1e-8, 0), (1e8, 0), (1, 100), (3, -7)])
@pytest.mark.parametrize("batch_noise", [0, 0.1])
def test_scaling_or_shifting_the_loss_changes_nothing(scale, shift, batch_noise):
    def run(scale, shift):
        point, loss = rayleigh()
        optimizer = AdaptiveSLBA([point], seed=0)
        for tilt in batch_noise * torch.randn(30, 12, generator=torch.Generator().manual_seed(0)):
            optimizer.step(lambda tilt=tilt: scale * (loss() + (tilt * point).sum()) + shift)
        return point

    assert torch.allclose(run(scale, shift), run(1, 0), rtol=0, atol=1e-6)


@pytest.mark.parametrize("probes", [2, 3, 8, 40])
def test_any_number_of_probes_converges(probes):
    point, loss = rayleigh()
    optimizer = AdaptiveSLBA([point], probes=probes, seed=0)
    while optimizer.evaluations < 3000 and loss() >= 1e-10:
        optimizer.step(loss)
    assert loss() < 1e-10


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("shift", [0, 1])
def test_it_stays_at_the_optimum(dtype, shift):
    point, loss = rayleigh(dtype)
    optimizer = AdaptiveSLBA([point], seed=0)
    train(optimizer, lambda: loss() + shift, 100)
    later = torch.stack(train(optimizer, lambda: loss() + shift, 150))
    assert later.max() - shift < 50 * torch.finfo(dtype).eps


def test_it_follows_a_loss_that_changes_after_convergence():
    point = nn.Parameter(torch.zeros(5, dtype=torch.float64))
    optimizer = AdaptiveSLBA([point], seed=0)
    for goal in (0.2, -0.3):
        train(optimizer, lambda goal=goal: (point - goal).square().sum(), 150)
        assert (point - goal).abs().max() < 1e-8


@pytest.mark.parametrize("goal", [1e-4, 2.0])
def test_one_dimension(goal):
    point = nn.Parameter(torch.zeros(()))
    train(AdaptiveSLBA([point], seed=0), lambda: (point - goal) ** 2, 150)
    assert point.item() == pytest.approx(goal, rel=1e-4)


def test_one_stiff_direction_does_not_make_it_diverge():
    point = nn.Parameter(torch.ones(30, dtype=torch.float64) / 5)
    basis = torch.linalg.qr(torch.randn(30, 30, dtype=torch.float64))[0]
    curvatures = torch.tensor([100.0] + [1.0] * 29, dtype=torch.float64)
    optimizer = AdaptiveSLBA([point], seed=0)
    assert train_to(1e-4, optimizer, lambda: curvatures @ (basis @ point).square(), 600)


def test_slope_and_curvature_are_the_gradient_s_norm_and_the_hessian_s_trace():
    point = nn.Parameter(torch.ones(7, dtype=torch.float64))
    curvatures = torch.arange(1.0, 8, dtype=torch.float64)
    optimizer = AdaptiveSLBA([point], seed=0)
    optimizer.step(lambda: curvatures @ point.square() / 2)
    assert optimizer.report().slope == pytest.approx(curvatures.norm().item(), rel=1e-3)
    assert optimizer.report().curvature == pytest.approx(curvatures.sum().item(), rel=1e-6)


def test_lr_caps_the_move_and_a_schedule_shortens_it():
    point = nn.Parameter(torch.zeros(70, dtype=torch.float64))
    gradient = torch.randn(70, dtype=torch.float64)
    optimizer = AdaptiveSLBA([point], lr=0.01, seed=0)
    for lr in (0.01, 0.001):
        optimizer.param_groups[0]["lr"] = lr
        train(optimizer, lambda: point @ gradient, 10)
        moves = []
        for _ in range(10):
            start = point.detach().clone()
            optimizer.step(lambda: point @ gradient)
            moves.append((point - start).square().mean().item())
        # The amplitudes have mean square 1 over a sweep, which is these ten steps.
        assert math.sqrt(np.mean(moves)) == pytest.approx(lr, rel=0.1)


def test_it_lowers_an_error_rate():
    inputs = torch.randn(300, 10)
    labels = inputs @ torch.randn(10) > 0
    normal = sphere_point(*torch.randn(10))

    def error_rate():
        return ((inputs @ normal > 0) != labels).float().mean()

    assert error_rate() > 0.3
    train(AdaptiveSLBA([normal], seed=0), error_rate, 100)
    assert error_rate() < 0.05


def test_probes_widen_until_they_see_past_measurement_noise():
    model, noise = Toy(), np.random.default_rng(0)
    train(AdaptiveSLBA(model.parameters(), seed=0), lambda: model() + 0.01 * noise.normal(), 120)
    assert model() < 0.03


def test_rounding_inside_the_loss_does_not_stop_it():
    """The outputs are rounded to bfloat16, as under autocast. Each chain is another seed."""
    weights = nn.Parameter(torch.zeros(8, 300))
    inputs = torch.randn(300, 20) / 17
    offsets = 4 + torch.rand(20)
    targets = offsets + torch.randn(20)

    def loss():
        return ((weights @ inputs + offsets).bfloat16().float() - targets).square().mean(1)

    losses = train(AdaptiveSLBA([weights], chains=8, seed=0), loss, 300)
    assert (losses[-1] < 0.1 * losses[0]).all()


def test_small_plain_weights_train_beside_a_rotation():
    rotation = geoopt.ManifoldParameter(torch.eye(8), manifold=geoopt.Stiefel())
    weight = nn.Parameter(0.02 * torch.randn(8, 3))
    inputs = 10 * torch.randn(512, 8)
    labels = (inputs @ torch.randn(8, 3)).argmax(1)

    def loss(rows):
        return cross_entropy(inputs[rows] @ rotation @ weight, labels[rows])

    optimizer = AdaptiveSLBA([rotation, weight], seed=0)
    for rows in torch.randint(512, (200, 32)):
        optimizer.step(lambda rows=rows: loss(rows))
    assert loss(slice(None)) < 0.2


def test_noisy_batches_do_not_harm_a_large_model_that_has_nothing_to_gain():
    """Each batch pulls towards its own target, and the start is their mean: the optimum."""
    point = nn.Parameter(torch.zeros(20_000))
    optimizer = AdaptiveSLBA([point], seed=0)
    fluctuation = 0.1
    for _ in range(400):
        tilt, offset = torch.randn(20_000) / 4, fluctuation * torch.randn(())
        optimizer.step(lambda t=tilt, o=offset: point @ (point / 2 - t) + o)
    assert point @ point / 2 < 5 * fluctuation


def test_a_finite_kappa_comes_near_the_gibbs_law_and_warns_that_it_is_not_it():
    points = sphere_point(*torch.randn(256, 3).tolist())
    optimizer = AdaptiveSLBA([points], kappa=25.0, chains=256, seed=0)
    with pytest.warns(RuntimeWarning, match="does not sample the Gibbs law.*use SLBA") as caught:
        losses = torch.stack(train(optimizer, lambda: 1 - points[:, 0], 250))
    assert len(caught) == 1
    assert losses[170:].mean().item() == pytest.approx(1 / 50, rel=0.2)


def time_steps(built_at, prepare):
    point, loss = rayleigh()
    optimizer = AdaptiveSLBA([point], lr=built_at, seed=0)
    prepare(optimizer)
    return [(optimizer.step(loss), optimizer.report().time_step)[1] for _ in range(5)]


@pytest.mark.parametrize("built_at", [0.0, 1e-3, 30.0])
def test_a_rate_set_before_the_first_step_is_as_if_it_were_built_so(built_at):
    def set_rate(optimizer):
        optimizer.param_groups[0]["lr"] = 0.3

    assert time_steps(built_at, set_rate) == time_steps(0.3, set_rate)


def test_a_scheduler_s_warm_up_shortens_the_first_step():
    warmed = time_steps(0.3, lambda o: torch.optim.lr_scheduler.ConstantLR(o, factor=0.1))
    assert warmed[0] == pytest.approx(0.1 * time_steps(0.3, lambda _: None)[0])


def test_the_precision_of_the_losses_is_that_of_their_dtype():
    """An average over ranks has more digits than its terms, so the values cannot tell."""

    def radius(dtype):
        point = nn.Parameter(torch.ones(7, dtype=torch.float64))
        optimizer = AdaptiveSLBA([point], seed=0)
        # The curvature asks for a smaller radius, and the probes differ by one float32 spacing.
        # Later calls look for hidden rounding on a line, and are to find none.
        values = itertools.chain([0, 0, 1, 3, 1, 3, 1, 3, 1, 3], itertools.repeat(1))
        optimizer.step(lambda: torch.tensor(1 + next(values) * 2.0**-23, dtype=dtype))
        return optimizer.state_dict()["param_groups"][0]["run"]["tuning"]["next_radius"][0]

    assert radius(torch.float64) < 0.03 / 100 < radius(torch.float32)


def test_the_order_of_a_float32_sum_does_not_steer_the_first_steps():
    """The trace is too small for the first probes to see. Each chain is another seed."""
    offsets, inputs = 2.5 + torch.rand(48), torch.randn(50, 48) + 1

    def run(parts):
        weights = nn.Parameter(torch.zeros(16, 50))

        def loss():
            terms = offsets + (weights @ inputs).sin() / 10
            return sum(part.sum(1) / 48 for part in terms.chunk(parts, 1))

        train(AdaptiveSLBA([weights], chains=16, seed=0), loss, 4)
        return weights.detach()

    whole, split = run(1), run(4)
    assert ((whole - split).norm(dim=1) < 0.02 * whole.norm(dim=1)).all()


def test_it_learns_on_after_the_data_change():
    weights = nn.Parameter(torch.zeros(20))
    optimizer = AdaptiveSLBA([weights], seed=0)
    for truth in (torch.zeros(20), torch.randn(20)):
        for inputs in torch.randn(200, 8, 20):
            targets = inputs @ truth + 0.3 * torch.randn(8)
            optimizer.step(lambda x=inputs, y=targets: (x @ weights - y).square().mean())
    assert (weights - truth).square().sum() < 0.1 * truth.square().sum()


@pytest.mark.filterwarnings("error")
def test_annealing_gets_no_warning_about_the_gibbs_law():
    point, loss = rayleigh()
    optimizer = AdaptiveSLBA([point], kappa=10.0, seed=0)
    for _ in range(120):
        optimizer.step(loss)
        optimizer.param_groups[0]["kappa"] *= 1.1
    assert loss() < 0.01
