import lightning
import pytest
import pytorch_lightning
import torch
from integrations.trainer_cases import (
    OPTIMIZERS,
    assert_same_run,
    build_optimizer,
    lightning_trainer,
    plain_loop,
    rotated_gpt2,
    run_lightning,
    sentences,
)
from lightning.pytorch.callbacks import ModelCheckpoint
from lightning.pytorch.loggers import TensorBoardLogger
from lightning.pytorch.plugins import MixedPrecision
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from torch import nn
from torch.utils.data import DataLoader, TensorDataset
from torchmetrics import CatMetric, MeanMetric

from torch_slba import AdaptiveSLBA
from torch_slba.integrations.lightning import SLBAModule

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning:.*lightning", "ignore:.*LeafSpec")


class Regression(lightning.LightningModule):
    """An ordinary module, written with no thought of this package."""

    def __init__(self, *layers):
        super().__init__()
        torch.manual_seed(0)
        self.network = nn.Sequential(*layers, nn.Linear(4, 1))

    def training_step(self, batch, batch_idx):
        x, y = batch
        loss = nn.functional.mse_loss(self.network(x), y)
        self.log("train_loss", loss, on_step=True, on_epoch=True)
        return loss

    def configure_optimizers(self):
        return torch.optim.Adam(self.parameters())


class Converted(SLBAModule, Regression):
    def configure_optimizers(self):
        optimizer = AdaptiveSLBA(self.parameters(), lr=0.1, seed=0)
        schedule = torch.optim.lr_scheduler.ExponentialLR(optimizer, 0.98)
        return [optimizer], [{"scheduler": schedule, "interval": "step"}]


def loader(batch_size=8, rows=16):
    x = torch.randn(rows, 4, generator=torch.Generator().manual_seed(0))
    return DataLoader(TensorDataset(x, x @ torch.tensor([[1.0], [-1], [0.5], [0]])), batch_size)


def weights(module):
    return nn.utils.parameters_to_vector(module.parameters())


def test_accumulation_by_tokens_equals_one_large_batch(tmp_path):
    expected = plain_loop(rotated_gpt2(), sentences())
    assert_same_run(run_lightning(sentences(), tmp_path, accumulation=4), expected)


def test_unequal_micro_batches_are_weighted_by_their_rows(tmp_path):
    small, large = Converted(), Converted()
    lightning_trainer(tmp_path, max_epochs=2, accumulate_grad_batches=3).fit(small, loader(7))
    lightning_trainer(tmp_path, max_epochs=2).fit(large, loader(16))
    torch.testing.assert_close(weights(small), weights(large), atol=1e-4, rtol=0)


@pytest.mark.parametrize("precision", ["32-true", "bf16-mixed"])
def test_a_converted_module_trains_and_logs_the_loss_before_each_step(tmp_path, precision):
    module, logger = Converted(), TensorBoardLogger(tmp_path)
    x, y = next(iter(loader()))
    first = nn.functional.mse_loss(module.network(x), y).item()
    trainer = lightning_trainer(
        tmp_path, max_epochs=30, logger=logger, log_every_n_steps=1, precision=precision
    )
    trainer.fit(module, loader())

    optimizer, events = trainer.optimizers[0], EventAccumulator(logger.log_dir).Reload()
    ours, theirs = (
        [e.value for e in events.Scalars(tag)] for tag in ("loss/by_step", "train_loss_step")
    )
    assert ours == pytest.approx(theirs)
    assert theirs[0] == pytest.approx(first, rel=0.01)
    assert events.Scalars("train_loss_epoch")[0].value == pytest.approx(sum(theirs[:2]) / 2)
    assert theirs[-1] < first / 100
    assert trainer.global_step == optimizer.steps == 60
    assert optimizer.param_groups[0]["lr"] == pytest.approx(0.1 * 0.98**60)


def test_a_step_costs_no_extra_pass_and_builds_no_graph(tmp_path):
    calls = []

    class Counting(Converted):
        def training_step(self, batch, batch_idx):
            calls.append((self.probing, torch.is_grad_enabled()))
            return super().training_step(batch, batch_idx)

    trainer = lightning_trainer(tmp_path)
    trainer.fit(Counting(), loader())
    assert len(calls) == trainer.optimizers[0].evaluations
    assert calls.count((False, False)) == 2
    assert calls.count((True, False)) == len(calls) - 2


@pytest.mark.filterwarnings("error:.*closure")
def test_dropout_and_running_statistics_under_accumulation(tmp_path):
    class Counting(Converted):
        def training_step(self, batch, batch_idx):
            self.batches += 1
            return super().training_step(batch, batch_idx)

    module = Counting(nn.BatchNorm1d(4), nn.Dropout())
    module.register_buffer("batches", torch.tensor(0))
    lightning_trainer(tmp_path, accumulate_grad_batches=2).fit(module, loader(4))
    reference = nn.BatchNorm1d(4)
    for x, _ in loader(4):
        reference(x)
    torch.testing.assert_close(list(module.network.buffers()), list(reference.buffers()))
    assert module.batches == 4


HOOKS = [
    "on_train_batch_start", "on_before_zero_grad", "on_before_backward", "on_after_backward",
    "on_before_optimizer_step", "on_train_batch_end",
]  # fmt: skip


def recording(calls, owner):
    return {name: lambda *_, n=name: calls.append((owner, n)) for name in HOOKS}


@pytest.mark.parametrize("optimizer_class", OPTIMIZERS)
@pytest.mark.parametrize("library", [lightning.pytorch, pytorch_lightning])
def test_hooks_logs_and_metrics_are_as_with_adam(tmp_path, library, optimizer_class):
    class Existing(library.LightningModule):
        def __init__(self):
            super().__init__()
            self.network, self.mean, self.all = nn.Linear(4, 1), MeanMetric(), CatMetric()

        def training_step(self, batch, batch_idx):
            loss = nn.functional.mse_loss(self.network(batch[0]), batch[1])
            self.mean(loss)
            self.all.update(loss)
            self.log("mean", self.mean, on_step=True, on_epoch=False)
            self.log_dict({"batches": 1.0}, on_step=False, on_epoch=True, reduce_fx="sum")
            return loss

        def configure_optimizers(self):
            return torch.optim.Adam(self.parameters())

    class Mine(SLBAModule, Existing):
        def configure_optimizers(self):
            return build_optimizer(optimizer_class, self)

    def fit(base):
        calls = []
        module = type("Module", (base,), recording(calls, "module"))()
        callback = type("Callback", (library.Callback,), recording(calls, "callback"))()
        trainer = lightning_trainer(
            tmp_path, library.Trainer, accumulate_grad_batches=2, callbacks=[callback]
        )
        trainer.fit(module, loader(4))
        assert trainer.callback_metrics["mean"] == pytest.approx(module.all.compute()[-1].item())
        return calls, trainer.callback_metrics["batches"], len(module.all.compute())

    assert fit(Mine) == fit(Existing)


def test_a_gradient_scaler_does_not_drop_the_closure(tmp_path):
    module = Converted()
    plugin = MixedPrecision("16-mixed", "cpu", torch.amp.GradScaler("cpu"))
    trainer = lightning_trainer(tmp_path, plugins=plugin, max_epochs=20, gradient_clip_val=1.0)
    trainer.fit(module, loader())
    assert trainer.callback_metrics["train_loss_epoch"] < 0.05


def test_manual_optimization_takes_a_closure(tmp_path):
    class Manual(Converted):
        def training_step(self, batch, batch_idx):
            self.optimizers().step(lambda: nn.functional.mse_loss(self.network(batch[0]), batch[1]))
            self.lr_schedulers().step()

    manual, automatic = Manual(), Converted()
    manual.automatic_optimization = False
    for module in (manual, automatic):
        lightning_trainer(tmp_path).fit(module, loader())
    assert torch.equal(weights(manual), weights(automatic))


def test_a_step_that_draws_its_own_batch_is_refused(tmp_path):
    class Drawing(Converted):
        def training_step(self, dataloader_iter):
            return super().training_step(*next(dataloader_iter)[:2])

    with pytest.raises(TypeError, match="cannot take `dataloader_iter`"):
        lightning_trainer(tmp_path).fit(Drawing(), loader())


def test_a_resumed_run_is_exact(tmp_path):
    whole, resumed = Converted(), Converted()
    saving = ModelCheckpoint(tmp_path, "{epoch}", save_top_k=-1)
    lightning_trainer(tmp_path, max_epochs=4, enable_checkpointing=True, callbacks=saving).fit(
        whole, loader()
    )
    lightning_trainer(tmp_path, max_epochs=4).fit(
        resumed, loader(), ckpt_path=tmp_path / "epoch=1.ckpt"
    )
    assert torch.equal(weights(whole), weights(resumed))


@pytest.mark.parametrize("accumulation", [1, 2])
def test_a_batch_is_skipped_by_returning_none(tmp_path, accumulation):
    class Skipping(Converted):
        def training_step(self, batch, batch_idx):
            return None if batch_idx else super().training_step(batch, batch_idx)

    skipping, short = Skipping(), Converted()
    trainer = lightning_trainer(tmp_path, accumulate_grad_batches=accumulation)
    trainer.fit(skipping, loader())
    lightning_trainer(tmp_path, limit_train_batches=1).fit(short, loader())
    assert trainer.optimizers[0].steps == 1
    assert torch.equal(weights(skipping), weights(short))


def test_a_gradient_optimizer_is_refused(tmp_path):
    class Forgot(SLBAModule, Regression):
        pass

    with pytest.raises(TypeError, match="needs AdaptiveSLBA or SLBA, not Adam"):
        lightning_trainer(tmp_path).fit(Forgot(), loader())
