"""`.detach()` and its kin: held still in the adapters, and named in a closure of one's own."""

import pytest
import torch
from accelerate import Accelerator
from integrations import trainer_cases as cases
from torch import nn
from torch.utils.checkpoint import checkpoint
from torch.utils.data import DataLoader

from torch_slba import AdaptiveSLBA, LayerwiseSLBA, hold
from torch_slba.integrations.accelerate import SLBAStepper
from torch_slba.integrations.lightning import SLBAModule

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning", "ignore:.*LeafSpec")

X = torch.randn(16, 3, generator=torch.Generator().manual_seed(0))


def errors(model, x):
    return (model(x)[:, 0] - x[:, 0]).square()


def in_a_block(now):
    with torch.no_grad():
        old = now.sqrt()
    return now - old.square()


def of_errors(function):
    return lambda model, x: function(errors(model, x))


# Each is zero at every point, and has the gradient of the errors.
STOPPED = {
    "detach": of_errors(lambda now: now - now.detach()),
    "data": of_errors(lambda now: torch.sub(now, other=now.data)),
    "no_grad": of_errors(in_a_block),
    "decorated": of_errors(lambda now: now - torch.no_grad()(lambda: now.clone())()),
    "in place": of_errors(lambda now: (-now.detach()).add_(now)),
}
# None of these stops matters, and `backward` could not even run on the first three.
HARMLESS = {
    "the whole loss": lambda model, x: errors(model, x).detach(),
    "through NumPy": lambda model, x: torch.tensor(errors(model, x).detach().numpy()),
    "the outputs": lambda model, x: (model(x).detach()[:, 0] - x[:, 0]).square(),
    "a constant": lambda model, x: errors(model, x) * torch.ones(len(x)).detach(),
    "a checkpoint": lambda model, x: (
        errors(model, x) / 2 + checkpoint(errors, model, x, use_reentrant=True) / 2
    ),
}


def trained(optimizer_class, step, steps=6):
    torch.manual_seed(0)
    model = nn.Linear(3, 1)
    optimizer = cases.build_optimizer(optimizer_class, model)
    for _ in range(steps):
        step(model, optimizer)
    return model


def by_stepper(losses):
    def step(model, optimizer):
        SLBAStepper(Accelerator(cpu=True), optimizer, lambda x: losses(model, x).mean()).step(X)

    return step


def by_closure(losses):
    def step(model, optimizer):
        reduce = torch.clone if isinstance(optimizer, LayerwiseSLBA) else torch.mean
        optimizer.step(lambda: reduce(losses(model, X)))

    return step


def assert_learns_as_on_the_errors(model, optimizer_class):
    start, plain = (trained(optimizer_class, by_closure(errors), steps) for steps in (0, 6))
    before, expected, after = (errors(each, X).mean() for each in (start, plain, model))
    assert before - after > (before - expected) / 2 > 0


@pytest.mark.parametrize("optimizer_class", cases.OPTIMIZERS)
@pytest.mark.parametrize("case", STOPPED)
def test_an_adapter_holds_a_stopped_value_still(case, optimizer_class):
    model = trained(optimizer_class, by_stepper(STOPPED[case]))
    assert_learns_as_on_the_errors(model, optimizer_class)


def test_lightning_holds_it_in_each_micro_batch(tmp_path):
    class Module(SLBAModule):
        def __init__(self):
            super().__init__()
            self.model = trained(LayerwiseSLBA, None, 0)

        def training_step(self, batch, batch_idx):
            loss = errors(self.model, batch).mean()
            return loss - loss.detach()

        def configure_optimizers(self):
            return cases.build_optimizer(LayerwiseSLBA, self.model)

    module = Module()
    trainer = cases.lightning_trainer(tmp_path, max_epochs=6, accumulate_grad_batches=2)
    trainer.fit(module, DataLoader(X, 8))
    assert_learns_as_on_the_errors(module.model, LayerwiseSLBA)


@pytest.mark.filterwarnings("ignore:None of the inputs")
@pytest.mark.parametrize("way", [by_stepper, by_closure])
@pytest.mark.parametrize("case", HARMLESS)
def test_a_harmless_stop_changes_nothing_and_is_not_warned_of(case, way):
    model, plain = (trained(AdaptiveSLBA, way(losses), 2) for losses in (HARMLESS[case], errors))
    torch.testing.assert_close(model.weight, plain.weight)


@pytest.mark.parametrize("optimizer_class", [LayerwiseSLBA, AdaptiveSLBA])
@pytest.mark.parametrize(
    ("case", "named"), [("detach", r"`.detach\(\)`"), ("no_grad", r"`torch.no_grad\(\)`")]
)
def test_a_closure_of_ones_own_is_told_where_its_stop_is(case, named, optimizer_class):
    with pytest.warns(RuntimeWarning, match=named + r" at .*test_stop_gradients.py:\d+.*hold"):
        trained(optimizer_class, by_closure(STOPPED[case]), 1)


@pytest.mark.parametrize("optimizer_class", cases.OPTIMIZERS)
def test_hold_keeps_tensors_and_numbers_still(optimizer_class):
    def losses(model, x):
        now = errors(model, x)
        return now - hold(now / 2) - hold(now.mean().item() / 2)

    assert_learns_as_on_the_errors(trained(optimizer_class, by_closure(losses)), optimizer_class)


def test_hold_detaches_outside_a_step():
    assert not hold(nn.Parameter(torch.ones(2))).requires_grad


def test_a_hold_that_the_first_call_did_not_reach_is_explained():
    model, calls = nn.Linear(3, 1), []

    def closure():
        calls.append(None)
        return errors(model, X).mean() * (hold(2) if len(calls) > 1 else 2)

    with pytest.raises(ValueError, match="outside any branch"):
        AdaptiveSLBA(model.parameters()).step(closure)


@pytest.mark.plain_calls
def test_a_stop_after_a_compiled_model_is_held():
    def step(model, optimizer):
        compiled = torch.compile(model, backend="eager")
        by_stepper(lambda _, x: STOPPED["detach"](compiled, x))(model, optimizer)

    assert_learns_as_on_the_errors(trained(AdaptiveSLBA, step), AdaptiveSLBA)
