"""Mistakes get an error or a warning that names the cure, and lose nothing."""

import itertools
import math
import signal
import warnings

import geoopt
import pytest
import torch
from optimizers.toy import Toy, same, sphere_point, train, train_to, weights
from torch import nn

from torch_slba import SLBA, AdaptiveSLBA
from torch_slba.chart.chart import Chart


def backward_with_gradients_on(model):
    with torch.enable_grad():
        loss = model()
        loss.backward()
    return loss


@pytest.mark.parametrize(
    ("closure", "error", "cure"),
    [
        (lambda model: None, TypeError, "return loss"),
        (lambda model: model().backward(), RuntimeError, "remove backward"),
        (backward_with_gradients_on, RuntimeError, "remove backward"),
        (lambda model: model.offset, ValueError, r"shape \(4,\).*mean"),
        (lambda model: {"loss": model()}, TypeError, "Return the loss alone"),
        (lambda model: model() * 1j, TypeError, "complex"),
    ],
)
def test_a_bad_closure(make, closure, error, cure):
    model = Toy()
    optimizer = make(model.parameters())
    with pytest.raises(error, match=cure):
        optimizer.step(lambda: closure(model))
    assert same(weights(model), weights(Toy()))
    assert model.offset.grad is None
    assert optimizer.evaluations == 0


@pytest.mark.parametrize("arguments", [(), (torch.tensor(1.0),)])
def test_no_closure(make, arguments):
    with pytest.raises(TypeError, match="needs a closure"):
        make(Toy().parameters()).step(*arguments)


def test_a_start_off_the_manifold_is_named(make):
    model = Toy()
    optimizer = make(model.named_parameters())
    model.axis.data *= 2
    with pytest.raises(ValueError, match=r"'axis'.*proj_\(\)"):
        make(model.named_parameters())
    with pytest.raises(ValueError, match=r"'axis'.*proj_\(\)"):
        optimizer.step(model)
    assert model.axis[0] == 2


def test_an_error_of_rounding_size_is_projected(make):
    point = geoopt.ManifoldParameter(torch.eye(4) + 2e-5, manifold=geoopt.Stiefel())

    def closure():
        assert (point.T @ point - torch.eye(4)).abs().max() < 2e-6
        return point[0, 1]

    make([point]).step(closure)
    closure()


@pytest.mark.parametrize(
    "setting",
    [
        *({"lr": value} for value in (-1, math.nan, math.inf, "0.1")),
        *({"kappa": value} for value in (0, -1, math.nan)),
        {"chains": 0},
        {"seed": 0.5},
        {"distributed": "yes"},
        {"buffers": torch.zeros(2)},
    ],
    ids=str,
)
def test_a_bad_hyperparameter_is_named(make, setting):
    with pytest.raises((ValueError, TypeError), match=next(iter(setting))):
        make(Toy().parameters(), **setting)


@pytest.mark.parametrize(
    ("optimizer", "name", "value"),
    [
        (SLBA, "gain", 0),
        (SLBA, "solver", "euler"),
        (SLBA, "substeps", 2),
        (SLBA, "frame", "rotations"),
        (AdaptiveSLBA, "probes", 1),
    ],
)
def test_a_bad_setting_of_one_optimizer_is_named(optimizer, name, value):
    with pytest.raises((ValueError, TypeError), match=name):
        optimizer(Toy().parameters(), **{name: value})


def test_a_refused_group_is_not_added(make):
    model = Toy()
    optimizer = make([model.turn])
    with pytest.raises(ValueError, match="lr"):
        optimizer.add_param_group({"params": [model.offset], "lr": -1})
    assert len(optimizer.param_groups) == 1


def test_no_trainable_parameter(make):
    with pytest.raises(ValueError, match="requires_grad"):
        make(Toy().requires_grad_(False).parameters())


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
@pytest.mark.parametrize("error", [KeyboardInterrupt, MemoryError])
@pytest.mark.parametrize("failing_call", [0, 1, 4])
def test_a_step_that_raises_changes_nothing(make, dtype, error, failing_call):
    model, reference = Toy(dtype), Toy(dtype)
    counter = torch.zeros(())
    optimizer = make(model.parameters(), buffers=[counter])
    train(optimizer, model, 2)
    before = (weights(model), optimizer.state_dict(), torch.get_rng_state())
    calls = itertools.count()

    def failing():
        counter.add_(torch.rand(()))
        if next(calls) == failing_call:
            raise error
        return model()

    with pytest.raises(error):
        optimizer.step(failing)
    assert same((weights(model), optimizer.state_dict(), torch.get_rng_state()), before)
    assert counter == 0
    train(optimizer, model, 2)
    train(make(reference.parameters()), reference, 4)
    assert same(weights(model), weights(reference))


@pytest.mark.parametrize(("phase", "steps"), [("move_to", 0), ("update_masters", 1)])
def test_ctrl_c_during_the_last_writes_leaves_a_whole_step_or_none(make, monkeypatch, phase, steps):
    reference = Toy(torch.bfloat16)
    finished = make(reference.parameters())
    train(finished, reference, steps)
    original = getattr(Chart, phase)

    def interrupted(*arguments):
        original(*arguments)
        signal.raise_signal(signal.SIGINT)

    monkeypatch.setattr(Chart, phase, interrupted)
    model = Toy(torch.bfloat16)
    optimizer = make(model.parameters())
    handler = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            optimizer.step(model)
    finally:
        signal.signal(signal.SIGINT, handler)
    assert same(weights(model), weights(reference))
    assert same(optimizer.state_dict(), finished.state_dict())


@pytest.mark.parametrize(
    ("value", "bad_call"), [(math.nan, 0), (math.nan, 2), (math.inf, 2), (-math.inf, 0)]
)
def test_a_loss_that_is_not_finite_skips_the_step(make, value, bad_call):
    model = Toy()
    optimizer = make(model.parameters())
    optimizer.step(model)
    before, calls = weights(model), itertools.count()

    def closure():
        assert all(parameter.isfinite().all() for parameter in model.parameters())
        return value if next(calls) == bad_call else model()

    with pytest.warns(RuntimeWarning, match="skipped"):
        optimizer.step(closure)
    assert same(weights(model), before)
    assert train_to(0.3, optimizer, model, 200)
    assert optimizer.report().skipped_steps == 1


@pytest.mark.filterwarnings("ignore:.*skipped")
def test_a_long_run_of_skips_raises(make):
    model = Toy()
    with pytest.raises(FloatingPointError, match="in a row"):
        train(make(model.parameters()), lambda: math.nan, 100)
    assert same(weights(model), weights(Toy()))


def messages_of(optimizer, closure, steps=20):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        train(optimizer, closure, steps)
    return [str(warning.message) for warning in caught]


def test_a_closure_that_ignores_the_parameters_gets_one_warning(make):
    model = Toy()
    stale = model()
    (message,) = messages_of(make(model.parameters()), lambda: stale)
    assert "inside the closure" in message


def test_weights_that_were_replaced_under_the_optimizer_get_one_warning(make):
    model = Toy()
    optimizer = make(model.parameters())
    model.load_state_dict(Toy().state_dict(), assign=True)
    (message,) = messages_of(optimizer, model)
    assert "the parameters that the model uses" in message


def test_a_closure_whose_own_batches_drown_the_signal_gets_one_warning(make):
    model, batches = Toy(), iter(1e4 * torch.randn(3000))
    (message,) = messages_of(make(model.parameters()), lambda: model() + next(batches), 61)
    assert "outside the closure" in message


def test_a_sound_closure_gets_no_warning(make):
    point, dropout = sphere_point(1, 2, 3), nn.Dropout(0.2)
    assert messages_of(make([point]), lambda: dropout(point.repeat(9)).sum()) == []
