import pickle

import pytest
import torch
from sklearn.base import clone
from skorch import NeuralNetClassifier, NeuralNetRegressor
from skorch.callbacks import EpochScoring, LRScheduler
from torch import nn

from torch_slba import SLBA, AdaptiveSLBA, LayerwiseSLBA
from torch_slba.integrations.skorch import SLBANet

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")

X = torch.randn(128, 4, generator=torch.Generator().manual_seed(0)).numpy()
Y = (X[:, 0] > 0).astype("int64")


class Classifier(SLBANet, NeuralNetClassifier):
    pass


class Regressor(SLBANet, NeuralNetRegressor):
    pass


def classifier(**settings):
    module = nn.Sequential(nn.Linear(4, 2), nn.Softmax(1))
    return Classifier(module, batch_size=16, max_epochs=5, verbose=0, **settings)


def test_the_defaults_learn_and_callbacks_see_the_training_predictions():
    scoring = EpochScoring("accuracy", on_train=True, name="train_acc")
    schedule = LRScheduler(torch.optim.lr_scheduler.LinearLR, start_factor=1.0, end_factor=0.1)
    net = clone(classifier(callbacks=[scoring, schedule])).fit(X, Y)
    assert net.optimizer_.defaults["lr"] == LayerwiseSLBA(net.module_).defaults["lr"]
    assert min(net.history[-1, "train_acc"], net.history[-1, "valid_acc"], net.score(X, Y)) > 0.9


@pytest.mark.parametrize(("optimizer_class", "lr"), [(AdaptiveSLBA, None), (SLBA, 0.02)])
def test_a_regressor_learns_under_the_other_optimizers(optimizer_class, lr):
    net = Regressor(nn.Linear(4, 1), optimizer=optimizer_class, lr=lr, batch_size=16, verbose=0)
    losses = net.fit(X, X[:, :1]).history[:, "valid_loss"]
    assert losses[-1] < losses[0] / 2


def test_settings_reach_the_optimizer_and_a_pickled_net_continues_exactly():
    groups = [("*.bias", {"lr": 0.1})]
    net = classifier(lr=0.2, optimizer__probes=2, optimizer__param_groups=groups).fit(
        X, Y, epochs=1
    )
    assert [group["lr"] for group in net.optimizer_.param_groups] == [0.1, 0.2]
    assert net.optimizer_.probes == 2
    twin = pickle.loads(pickle.dumps(net))
    first, second = (each.partial_fit(X, Y, epochs=1).predict_proba(X) for each in (net, twin))
    assert (first == second).all()


def test_a_step_that_would_be_skipped_is_refused():
    class Custom(Classifier):
        def train_step_single(self, batch, **fit_params):
            return super().train_step_single(batch, **fit_params)

    with pytest.raises(TypeError, match="get_loss"):
        Custom(nn.Linear(4, 2), verbose=0).fit(X, Y)


@pytest.mark.parametrize("optimizer_class", [AdaptiveSLBA, LayerwiseSLBA])
def test_a_plain_swap_points_to_the_adapter(optimizer_class):
    net = NeuralNetRegressor(nn.Linear(4, 1), optimizer=optimizer_class, verbose=0)
    with pytest.raises((RuntimeError, TypeError), match=r"skorch.*torch_slba\.integrations"):
        net.fit(X, X[:, :1])


@pytest.mark.parametrize("optimizer_class", [LayerwiseSLBA, AdaptiveSLBA])
def test_a_fitted_net_takes_new_settings_and_keeps_its_run(optimizer_class, tmp_path):
    net = classifier(optimizer=optimizer_class, optimizer__probes=4).fit(X, Y, epochs=1)
    steps = net.optimizer_.steps
    net.set_params(lr=0.02).set_params(optimizer__probes=16, optimizer__weight_decay=0.1)
    (group,) = net.optimizer_.param_groups
    assert (net.optimizer_.steps, group["lr"], group["weight_decay"]) == (steps, 0.02, 0.1)
    net.partial_fit(X, Y, epochs=1).save_params(f_optimizer=tmp_path / "state")
    net.load_params(f_optimizer=tmp_path / "state")
    for each in (net, clone(net).initialize()):
        assert (each.optimizer_.probes, each.optimizer_.param_groups[0]["weight_decay"]) == (
            16,
            0.1,
        )


def test_any_setting_of_the_optimizer_acts_or_is_refused_with_no_change():
    net = classifier(lr=0.1).fit(X, Y, epochs=1)
    assert net.set_params(optimizer__guided=False).optimizer_.guided is False
    assert net.set_params(lr=None).optimizer_.param_groups[0]["lr"] == 0.3
    optimizer = net.optimizer_
    for wrong in ({"optimizer__probes": 0}, {"optimizer__betas": (0.9, 0.99)}):
        with pytest.raises((ValueError, TypeError), match=r"probes|betas"):
            net.set_params(**wrong)
    assert net.optimizer_ is optimizer and net.initialize().optimizer_.probes == 8
    with pytest.raises(ValueError, match="probes holds for all groups"):
        net.set_params(optimizer__param_groups__0__probes=3).partial_fit(X, Y)
