"""One token-weighted problem, run through each adapter, and by a plain loop to compare with."""

from functools import partial

import torch
from rotations.rotation_cases import tiny_gpt2
from torch.nn.functional import cross_entropy, pad
from torch.utils.data import DataLoader

from torch_slba import SLBA, AdaptiveSLBA, LayerwiseSLBA
from torch_slba.rotations import add_rotations

NO_DROPOUT = {"resid_pdrop": 0.0, "embd_pdrop": 0.0, "attn_pdrop": 0.0}
SEED = 5
OPTIMIZERS = [LayerwiseSLBA, AdaptiveSLBA, SLBA]


def build_optimizer(optimizer_class, model, **settings):
    subject = model if optimizer_class is LayerwiseSLBA else model.parameters()
    return optimizer_class(subject, seed=SEED, **settings)


def rotated_gpt2(dropout=False):
    torch.manual_seed(0)
    model = tiny_gpt2(**{} if dropout else NO_DROPOUT).train()
    add_rotations(model, ["c_attn"], 4)
    return model


def rotations_of(model):
    return torch.cat([p.detach().flatten() for p in model.parameters() if p.requires_grad])


def sentences(count=14):
    """Rows with from none to seven targets, so that a mean of means would be wrong."""
    tokens = torch.randint(1, 24, (count, 8), generator=torch.Generator().manual_seed(1))
    lengths = [8, 7, 0, 0, 2, 8, 3, 5]
    return [
        {"input_ids": row, "labels": row.masked_fill(torch.arange(8) >= lengths[i % 8], -100)}
        for i, row in enumerate(tokens)
    ]


def count_targets(batch):
    return (batch["labels"][:, 1:] != -100).sum()


def plain_loop(model, rows, batch_size=8):
    """The rotations and losses after one pass in large batches, with no library between."""
    optimizer = AdaptiveSLBA(model.parameters(), seed=SEED, distributed="off")
    losses = [
        optimizer.step(lambda batch=batch: model(**batch).loss).item()
        for batch in DataLoader(rows, batch_size)
    ]
    return rotations_of(model), losses


def token_losses(model, batch):
    """Each position's loss on the next token, written out by hand."""
    logits, targets = (
        model(batch["input_ids"]).logits,
        pad(batch["labels"][:, 1:], (0, 1), value=-100),
    )
    return cross_entropy(logits.mT, targets, reduction="none")


def plain_layerwise_loop(model, rows, accumulation, over_targets=True):
    """The same for LayerwiseSLBA, in micro-batches of two. The mean is over targets or all."""

    def closure(group):
        losses = torch.cat([token_losses(model, batch) for batch in group])
        counts = torch.stack([sum(map(count_targets, group)), torch.tensor(losses.numel())])
        if torch.distributed.is_initialized():
            torch.distributed.all_reduce(counts)
        return losses * (counts[1] / counts[0]) if over_targets else losses

    optimizer = LayerwiseSLBA(model, seed=SEED)
    groups = DataLoader(list(DataLoader(rows, 2)), accumulation, collate_fn=list)
    losses = [optimizer.step(partial(closure, group)).item() for group in groups]
    return rotations_of(model), losses


def assert_same_run(actual, expected):
    """Equal up to float32's rounding of the loss, and far closer than the distance moved."""
    moved = (expected[0] - rotations_of(rotated_gpt2())).norm()
    assert moved > 0.01
    assert (actual[0] - expected[0]).norm() < 0.005 * moved
    torch.testing.assert_close(actual[1], expected[1], rtol=1e-4, atol=0)


def make_trainer(model, rows, folder, trainer_class=None, keywords=(), **settings):
    from transformers import TrainingArguments

    from torch_slba.integrations.transformers import SLBATrainer

    defaults = {
        "per_device_train_batch_size": 2, "num_train_epochs": 1, "logging_steps": 1,
        "lr_scheduler_type": "constant", "train_sampling_strategy": "sequential",
        "save_strategy": "no", "use_cpu": True, "disable_tqdm": True, "report_to": "none",
    }  # fmt: skip
    keywords = {"optimizer_cls_and_kwargs": (AdaptiveSLBA, {"seed": SEED})} | dict(keywords)
    arguments = TrainingArguments(str(folder), **defaults | settings)
    return (trainer_class or SLBATrainer)(model, arguments, train_dataset=rows, **keywords)


def using(optimizer_class, **settings):
    return {"optimizer_cls_and_kwargs": (optimizer_class, settings)}


def logged(trainer, name="loss"):
    return [entry[name] for entry in trainer.state.log_history if name in entry]


def run_trainer(rows, folder, accumulation, optimizer_class=AdaptiveSLBA, **settings):
    model = rotated_gpt2()
    settings.setdefault("keywords", using(optimizer_class, seed=SEED))
    trainer = make_trainer(
        model, rows, folder, gradient_accumulation_steps=accumulation, **settings
    )
    trainer.train()
    return rotations_of(model), logged(trainer)


def run_accelerate(rows, accumulation, optimizer_class=AdaptiveSLBA):
    from accelerate import Accelerator

    from torch_slba.integrations.accelerate import SLBAStepper

    accelerator = Accelerator(cpu=True, gradient_accumulation_steps=accumulation)
    model = rotated_gpt2()
    model, optimizer, loader = accelerator.prepare(
        model, build_optimizer(optimizer_class, model), DataLoader(rows, 2)
    )
    stepper = SLBAStepper(
        accelerator, optimizer, lambda batch: model(labels=batch.pop("labels"), **batch).loss
    )
    losses = []
    for batch in loader:
        with accelerator.accumulate(model):
            losses.append(stepper.step(batch, weight=count_targets(batch)))
    return rotations_of(model), [loss.item() for loss in losses if loss is not None]


def lightning_trainer(folder, trainer_class=None, **settings):
    from lightning import Trainer

    defaults = {
        "max_epochs": 1, "accelerator": "cpu", "logger": False, "enable_checkpointing": False,
        "enable_progress_bar": False, "enable_model_summary": False,
    }  # fmt: skip
    return (trainer_class or Trainer)(default_root_dir=folder, **defaults | settings)


def run_lightning(rows, folder, accumulation, optimizer_class=AdaptiveSLBA, **settings):
    from torch_slba.integrations.lightning import SLBAModule

    class LanguageModel(SLBAModule):
        def __init__(self):
            super().__init__()
            self.model = rotated_gpt2()

        def training_step(self, batch, batch_idx):
            weight = count_targets(batch)
            return {"loss": self.model(labels=batch.pop("labels"), **batch).loss, "weight": weight}

        def configure_optimizers(self):
            optimizer = build_optimizer(optimizer_class, self.model)
            optimizer.register_step_post_hook(lambda *_: losses.append(optimizer.report().loss))
            return optimizer

    module, losses = LanguageModel(), []
    trainer = lightning_trainer(folder, accumulate_grad_batches=accumulation, **settings)
    trainer.fit(module, DataLoader(rows, 2))
    return rotations_of(module), losses


def bert(kind, **settings):
    import transformers

    config = transformers.BertConfig(
        vocab_size=24, hidden_size=8, num_hidden_layers=1, num_attention_heads=2,
        intermediate_size=8, initializer_range=0.5, **settings,
    )  # fmt: skip
    return getattr(transformers, f"BertFor{kind}")(config)


def t5(**settings):
    import transformers

    config = transformers.T5Config(
        vocab_size=24,
        d_model=8,
        d_kv=4,
        d_ff=8,
        num_layers=1,
        num_heads=2,
        decoder_start_token_id=0,
        **settings,
    )
    return transformers.T5ForConditionalGeneration(config)
