from collections import defaultdict
from dataclasses import dataclass

import pytest
import torch
from integrations.trainer_cases import (
    OPTIMIZERS,
    assert_same_run,
    logged,
    make_trainer,
    plain_loop,
    rotated_gpt2,
    run_trainer,
    sentences,
    using,
)
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from torch import nn
from torch.utils.data import default_collate
from transformers import (
    BertConfig,
    BertForTokenClassification,
    GPT2LMHeadModel,
    Seq2SeqTrainer,
    Seq2SeqTrainingArguments,
    Trainer,
    TrainingArguments,
)

from torch_slba import SLBA, AdaptiveSLBA, LayerwiseSLBA
from torch_slba.integrations.transformers import SLBATrainer
from torch_slba.rotations import add_rotations, load_rotations

DEFAULT_OPTIMIZER = {"optimizer_cls_and_kwargs": None}


def test_accumulation_equals_one_large_batch(tmp_path):
    expected = plain_loop(rotated_gpt2(), sentences())
    assert_same_run(run_trainer(sentences(), tmp_path, accumulation=4), expected)


def summed_loss(outputs, labels, num_items_in_batch):
    logits, targets = outputs.logits[:, :-1].mT, labels[:, 1:]
    return nn.functional.cross_entropy(logits, targets, reduction="sum") / num_items_in_batch


def test_a_loss_function_that_divides_by_the_count_accumulates_too(tmp_path):
    runs = [
        run_trainer(
            sentences(), tmp_path, 8 // size, per_device_train_batch_size=size,
            keywords={"compute_loss_func": summed_loss},
        )
        for size in (2, 8)
    ]  # fmt: skip
    assert_same_run(*runs)


def test_an_overridden_compute_loss_is_used(tmp_path):
    class Doubling(SLBATrainer):
        loss_is_scaled_for_ga = False

        def compute_loss(self, model, inputs, return_outputs=False, num_items_in_batch=None):
            return 2 * model(**inputs).loss

    rotations, losses = run_trainer(sentences(), tmp_path, 4, trainer_class=Doubling)
    expected = plain_loop(rotated_gpt2(), sentences())
    assert_same_run((rotations, [loss / 2 for loss in losses]), expected)


def test_a_model_that_ignores_the_token_count_is_still_weighted_by_tokens(tmp_path):
    config = BertConfig(
        vocab_size=24, hidden_size=8, num_hidden_layers=1, num_attention_heads=2, num_labels=24,
        intermediate_size=8, hidden_dropout_prob=0, attention_probs_dropout_prob=0,
        initializer_range=0.5,
    )  # fmt: skip
    model, rows = BertForTokenClassification(config), sentences(8)
    add_rotations(model, ["value"], 4)
    expected = model(**default_collate(rows)).loss.item()
    trainer = make_trainer(model, rows, tmp_path, gradient_accumulation_steps=4)
    trainer.train()
    assert logged(trainer) == pytest.approx([expected], rel=1e-5)


@pytest.mark.parametrize("bf16", [False, True])
def test_default_settings_lower_the_evaluation_loss(tmp_path, bf16):
    rows = sentences(2)
    trainer = make_trainer(
        rotated_gpt2(), rows, tmp_path, keywords=DEFAULT_OPTIMIZER | {"eval_dataset": rows},
        max_steps=42, lr_scheduler_type="linear", eval_strategy="steps", eval_steps=42,
        eval_on_start=True, bf16=bf16,
    )  # fmt: skip
    trainer.train()
    before, after = logged(trainer, "eval_loss")
    assert after < before - 0.2
    assert trainer.accelerator.sync_gradients


@pytest.mark.filterwarnings("error:.*lr_scheduler.step")
def test_the_schedule_and_our_figures_reach_tensorboard(tmp_path):
    trainer = make_trainer(
        rotated_gpt2(), sentences(2), tmp_path, max_steps=4, learning_rate=0.02, warmup_steps=2,
        lr_scheduler_type="linear", report_to="tensorboard",
    )  # fmt: skip
    trainer.train()
    events = EventAccumulator(str(next(tmp_path.glob("runs/*")))).Reload()
    rates = [event.value for event in events.Scalars("train/learning_rate")]
    assert rates == pytest.approx([0, 0.01, 0.02, 0.01])
    for tag, value in trainer.optimizer.optimizer.report().scalars().items():
        assert events.Scalars(f"train/{tag}")[-1].value == pytest.approx(value)
    assert "train/grad_norm" not in events.Tags()["scalars"]


def test_a_saved_model_loads_with_its_rotations(tmp_path):
    model, batch = rotated_gpt2(), default_collate(sentences(2))
    trainer = make_trainer(model, sentences(2), tmp_path)
    trainer.train()
    trainer.save_model()
    loaded = GPT2LMHeadModel.from_pretrained(tmp_path)
    load_rotations(loaded, tmp_path / "rotations.safetensors")
    assert torch.equal(loaded(**batch).logits, model(**batch).logits)


class Regression(nn.Module):
    def __init__(self):
        super().__init__()
        self.norm, self.head = nn.BatchNorm1d(3), nn.Linear(3, 1)
        self.seen = []

    def forward(self, x, labels):
        # In place, as speech models mask their features.
        self.seen.append(x.mul_(2).clone())
        return {"loss": (self.head(self.norm(x))[:, 0] - labels).square().mean()}


def points(count=8):
    return [{"x": torch.randn(3), "labels": 1.0} for _ in range(count)]


class Subclass(AdaptiveSLBA):
    pass


@pytest.mark.parametrize("optimizer_class", [*OPTIMIZERS, Subclass])
def test_each_evaluation_sees_the_same_batch_and_statistics_count_it_once(
    tmp_path, optimizer_class
):
    model, rows = Regression(), points(4)
    keywords = using(optimizer_class)
    make_trainer(model, rows, tmp_path, keywords=keywords, gradient_accumulation_steps=2).train()
    assert model.norm.num_batches_tracked == 2
    seen = torch.cat(model.seen).unflatten(0, (-1, 4))
    assert len(seen) > 2
    assert (seen == 2 * default_collate(rows)["x"]).all()


def test_side_effects_of_compute_loss_count_once_a_step(tmp_path):
    class Counting(SLBATrainer):
        """It keeps totals under the names that TRL does."""

        def compute_loss(self, model, inputs, **kwargs):
            loss = super().compute_loss(model, inputs, **kwargs)
            self._total_train_tokens += len(inputs["x"])
            self._metrics["train"]["loss"].append(loss.item())
            self.log({"own": loss.item()})
            return loss

    trainer = make_trainer(Regression(), points(), tmp_path, Counting)
    trainer._total_train_tokens, trainer._metrics = 0, {"train": defaultdict(list)}
    trainer.train()
    assert trainer._total_train_tokens == 8
    assert trainer._metrics["train"]["loss"] == logged(trainer, "own")
    assert logged(trainer, "own") == pytest.approx(logged(trainer))


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize(
    ("default", "given", "expected"),
    [(2e-5, {}, 0.3), (2e-5, {"learning_rate": 0.01}, 0.01), (0.02, {}, 0.02)],
)
def test_a_default_rate_gives_way_only_if_it_suits_adam(tmp_path, default, given, expected):
    @dataclass
    class Arguments(TrainingArguments):
        learning_rate: float = default

    trainer = SLBATrainer(Regression(), Arguments(tmp_path, use_cpu=True, **given))
    assert trainer.create_optimizer().defaults["lr"] == expected


@pytest.mark.parametrize("optimizer_class", [SLBA, AdaptiveSLBA])
def test_a_built_optimizer_is_used(tmp_path, optimizer_class):
    model = rotated_gpt2()
    optimizer = optimizer_class(model.parameters(), lr=0.004)
    keywords = DEFAULT_OPTIMIZER | {"optimizers": (optimizer, None)}
    trainer = make_trainer(model, sentences(2), tmp_path, keywords=keywords, max_steps=3)
    trainer.train()
    assert optimizer.steps == 3
    assert logged(trainer, "learning_rate") == [0.004] * 3


@pytest.mark.parametrize("optimizer_class", OPTIMIZERS)
def test_weight_decay_shrinks_weights_but_not_biases_and_gains(tmp_path, optimizer_class):
    def train(decay):
        torch.manual_seed(0)
        model = Regression()
        trainer = make_trainer(
            model, points(), tmp_path, keywords=using(optimizer_class), max_steps=20,
            weight_decay=decay,
        )  # fmt: skip
        trainer.train()
        return model, trainer.optimizer.param_groups

    (decayed, groups), (free, _) = train(30.0), train(0.0)
    assert [(len(g["params"]), g["weight_decay"]) for g in groups] == [(1, 30.0), (3, 0.0)]
    assert groups[0]["params"][0] is decayed.head.weight
    assert decayed.head.weight.norm() < 0.8 * free.head.weight.norm()


def test_a_subclass_that_has_no_argument_for_the_optimizer_takes_one(tmp_path):
    class Mine(SLBATrainer, Seq2SeqTrainer):
        pass

    model, arguments = Regression(), Seq2SeqTrainingArguments(tmp_path, use_cpu=True)
    assert Mine(model, arguments, **using(LayerwiseSLBA, probes=4)).create_optimizer().probes == 4
    with pytest.raises(RuntimeError, match="not both"):
        Mine(model, arguments, optimizers=(LayerwiseSLBA(model), None), **using(SLBA))


@pytest.mark.parametrize("has_own_backward", [False, True])
def test_the_training_step_of_a_base_class_runs_once_for_each_batch(tmp_path, has_own_backward):
    seen = []

    class Base(Trainer):
        def training_step(self, model, inputs, num_items_in_batch=None):
            inputs = inputs | {"labels": inputs["labels"] + 100}
            if has_own_backward:
                loss = self.compute_loss(model, inputs)
                loss.backward()
            else:
                loss = super().training_step(model, inputs, num_items_in_batch)
            seen.append(loss.item())
            return loss

    trainer = make_trainer(Regression(), points(), tmp_path, type("Mine", (SLBATrainer, Base), {}))
    trainer.train()
    assert len(seen) == 4
    assert min(logged(trainer)) > 90**2
    assert has_own_backward or seen == pytest.approx(logged(trainer))


def test_a_loss_that_training_step_adds_to_is_refused_with_nothing_changed(tmp_path):
    class Base(Trainer):
        def training_step(self, model, inputs, num_items_in_batch=None):
            loss = self.compute_loss(model, inputs) + model.head.weight.norm()
            self.accelerator.backward(loss)
            return loss

    model = Regression()
    start = model.head.weight.clone()
    with pytest.raises(ValueError, match="Move the whole loss into `compute_loss`"):
        make_trainer(model, points(), tmp_path, type("Mine", (SLBATrainer, Base), {})).train()
    assert torch.equal(model.head.weight, start)


def test_a_gradient_optimizer_is_refused(tmp_path):
    trainer = make_trainer(Regression(), points(), tmp_path, keywords=using(torch.optim.AdamW))
    with pytest.raises(TypeError, match="needs AdaptiveSLBA or SLBA, not AdamW"):
        trainer.train()
