import importlib
import sys

import pytest
import torch
from accelerate import Accelerator
from integrations.trainer_cases import (
    assert_same_run,
    plain_loop,
    rotated_gpt2,
    run_accelerate,
    sentences,
)
from torch import nn
from torch.utils.data import DataLoader

from torch_slba import AdaptiveSLBA
from torch_slba.integrations.accelerate import SLBAStepper


def test_accumulation_by_tokens_equals_one_large_batch():
    expected = plain_loop(rotated_gpt2(), sentences())
    assert_same_run(run_accelerate(sentences(), accumulation=4), expected)


def regression(accelerator, batch_size):
    """Returns the optimizer, and a function that trains for some epochs."""
    torch.manual_seed(0)
    # In float32, the order of a sum shows in the curvature that the first, tiny probes measure.
    model, x = nn.Linear(4, 1).double(), torch.randn(16, 4).double()
    optimizer = AdaptiveSLBA(model.parameters(), lr=0.1)
    schedule = torch.optim.lr_scheduler.ExponentialLR(optimizer, 0.98)
    model, optimizer, loader, schedule = accelerator.prepare(
        model, optimizer, DataLoader(x, batch_size), schedule
    )
    stepper = SLBAStepper(accelerator, optimizer, lambda x: (model(x) - x[:, :1]).square().mean())

    def train(epochs):
        losses = []
        for _ in range(epochs):
            for batch in loader:
                with accelerator.accumulate(model):
                    losses.append(stepper.step(batch))
                    schedule.step()
        return [loss.item() for loss in losses if loss is not None]

    return optimizer, train


def test_unequal_micro_batches_are_weighted_by_their_rows():
    small = regression(Accelerator(cpu=True, gradient_accumulation_steps=3), 7)[1](3)
    large = regression(Accelerator(cpu=True), 16)[1](3)
    assert small == pytest.approx(large, rel=1e-3)


@pytest.mark.filterwarnings("error:.*lr_scheduler.step")
@pytest.mark.parametrize("precision", ["no", "bf16"])
def test_a_loop_trains_and_schedules(precision):
    accelerator = Accelerator(cpu=True, gradient_accumulation_steps=2, mixed_precision=precision)
    optimizer, train = regression(accelerator, 8)
    losses = train(40)
    assert losses[-1] < losses[0] / 100
    assert optimizer.param_groups[0]["lr"] == pytest.approx(0.1 * 0.98**40)


@pytest.mark.filterwarnings("error:.*lr_scheduler.step")
def test_a_scheduler_built_on_the_prepared_optimizer_does_not_warn():
    accelerator, model = Accelerator(cpu=True), nn.Linear(4, 1)
    model, optimizer = accelerator.prepare(model, AdaptiveSLBA(model.parameters(), lr=0.1))
    schedule = torch.optim.lr_scheduler.ExponentialLR(optimizer, 0.5)
    SLBAStepper(accelerator, optimizer, lambda x: model(x).square().mean()).step(torch.randn(8, 4))
    schedule.step()
    assert optimizer.param_groups[0]["lr"] == 0.05


@pytest.mark.parametrize(
    ("convert", "dtype"),
    [(torch.Tensor.bfloat16, torch.bfloat16), (torch.Tensor.long, torch.float32)],
)
def test_accumulation_does_not_disguise_the_precision_of_a_loss(convert, dtype):
    accelerator = Accelerator(cpu=True, gradient_accumulation_steps=2)
    point = nn.Parameter(torch.ones(1))
    stepper = SLBAStepper(accelerator, AdaptiveSLBA([point]), lambda x: convert(x @ point)[0])
    for value in (1.0, 2.0):
        with accelerator.accumulate():
            loss = stepper.step(torch.tensor([[value]]))
    assert (loss.item(), loss.dtype) == (1.5, dtype)


def test_a_resumed_run_is_exact(tmp_path):
    accelerator = Accelerator(cpu=True)
    _, train = regression(accelerator, 8)
    train(2)
    accelerator.save_state(tmp_path)
    expected = train(2)
    accelerator.load_state(tmp_path)
    assert train(2) == expected


def test_a_batch_of_unknown_size_needs_a_weight_only_to_accumulate():
    point = nn.Parameter(torch.ones(3))

    def stepper(accumulation):
        accelerator = Accelerator(cpu=True, gradient_accumulation_steps=accumulation)
        return SLBAStepper(accelerator, AdaptiveSLBA([point]), lambda text: point.square().sum())

    assert stepper(1).step("words") == 3
    with pytest.raises(ValueError, match="weight=size"):
        stepper(2).step("words")


@pytest.mark.parametrize(
    ("extra", "missing"),
    [
        ("accelerate", "accelerate"),
        ("transformers", "transformers"),
        ("lightning", "lightning.pytorch"),
    ],
)
def test_a_missing_library_names_its_extra(monkeypatch, extra, missing):
    monkeypatch.setitem(sys.modules, missing, None)
    monkeypatch.delitem(sys.modules, f"torch_slba.integrations.{extra}", raising=False)
    with pytest.raises(ImportError, match=f"`{extra}` extra"):
        importlib.import_module(f"torch_slba.integrations.{extra}")
