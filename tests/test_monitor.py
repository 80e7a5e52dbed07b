"""The monitor's event files, read back as TensorBoard reads them."""

import math

import pytest
import torch
from optimizers.toy import Toy, same, sphere_point, train, weights
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from torch.utils.tensorboard import SummaryWriter

from torch_slba import SLBA, AdaptiveSLBA, TensorBoardMonitor


def read(folder):
    events = EventAccumulator(str(folder)).Reload()
    return {tag: {e.step: e.value for e in events.Scalars(tag)} for tag in events.Tags()["scalars"]}


@pytest.mark.parametrize("optimizer_class", [SLBA, AdaptiveSLBA])
def test_the_log_holds_the_report_and_changes_nothing(tmp_path, optimizer_class):
    model, reference = Toy(), Toy()
    optimizer = optimizer_class(model.parameters(), lr=0.01, kappa=50.0, seed=0)
    with TensorBoardMonitor(optimizer, tmp_path):
        losses = train(optimizer, model, 4)
        before = torch.cat([w.flatten() for w in weights(model)])
        losses += train(optimizer, model, 1)
    move = torch.cat([w.flatten() for w in weights(model)]) - before
    curves, report = read(tmp_path), optimizer.report()

    assert curves["loss/by_step"] == dict(enumerate(map(float, losses), 1))
    assert curves["loss/by_evaluations"][optimizer.evaluations] == losses[-1]
    last = {
        "optimizer/lr": 0.01,
        "optimizer/kappa": 50.0,
        "optimizer/move": move.square().mean().sqrt().item(),
        "optimizer/probe_radius": report.radius,
        "optimizer/slope": report.slope,
        "optimizer/curvature": report.curvature,
        "run/constraint_error": report.constraint_error,
        "run/skipped_steps": 0,
    }
    assert {tag: curves[tag][5] for tag in last} == pytest.approx(last, rel=1e-5)
    assert min(report.radius, report.slope, report.curvature) > 0

    unwatched = optimizer_class(reference.parameters(), lr=0.01, kappa=50.0, seed=0)
    train(unwatched, reference, 5)
    assert same(weights(model), weights(reference))
    assert unwatched.evaluations == optimizer.evaluations


def test_it_logs_every_nth_step_and_leaves_a_given_writer_open(tmp_path):
    model = Toy()
    optimizer = AdaptiveSLBA(model.parameters())
    with SummaryWriter(tmp_path) as writer:
        with TensorBoardMonitor(optimizer, writer, every=3):
            train(optimizer, model, 7)
        train(optimizer, model, 3)
        writer.add_scalar("mine", 1, 0)
    curves = read(tmp_path)
    assert list(curves["loss/by_step"]) == [3, 6]
    assert curves["mine"] == {0: 1}
    assert len(list(tmp_path.iterdir())) == 1


@pytest.mark.filterwarnings("ignore:.*skipped")
def test_chains_get_a_mean_a_best_and_a_histogram_of_the_finite_losses(tmp_path):
    points = sphere_point(*torch.randn(4, 3).tolist())
    optimizer = SLBA([points], chains=4)
    with TensorBoardMonitor(optimizer, tmp_path):
        losses = optimizer.step(lambda: points[:, 0] + torch.tensor([0, 0, 0, math.nan]))
    curves = read(tmp_path)
    assert curves["loss/by_step"][1] == pytest.approx(losses[:3].mean().item())
    assert curves["loss/best_chain"][1] == losses[:3].min()
    assert curves["run/skipped_steps"][1] == 1
    (event,) = EventAccumulator(str(tmp_path)).Reload().Histograms("loss/chains")
    assert event.histogram_value.num == 3


def test_bad_arguments(tmp_path):
    with pytest.raises(TypeError, match="not Adam"):
        TensorBoardMonitor(torch.optim.Adam(Toy().parameters()), tmp_path)
    with pytest.raises(ValueError, match="every"):
        TensorBoardMonitor(SLBA(Toy().parameters()), tmp_path, every=0)
    with pytest.raises(TypeError, match="folder or a SummaryWriter"):
        TensorBoardMonitor(SLBA(Toy().parameters()), None)


def test_a_histogram_takes_losses_beyond_its_last_bin(tmp_path):
    points = torch.nn.Parameter(torch.ones(2, 3))
    optimizer = SLBA([points], chains=2)
    with TensorBoardMonitor(optimizer, tmp_path):
        optimizer.step(lambda: 1e25 * points.square().sum(1))
    (event,) = EventAccumulator(str(tmp_path)).Reload().Histograms("loss/chains")
    assert event.histogram_value.num == 2
