"""LayerwiseSLBA through the adapters, on losses written with no thought of it."""

import pytest
import torch
from accelerate import Accelerator
from integrations import trainer_cases as cases
from peft import LoraConfig, get_peft_model
from rotations.rotation_cases import tiny_gpt2
from torch import nn
from torch.nn.functional import cross_entropy
from torch.nn.utils.rnn import pad_sequence
from transformers import TrainingArguments

from torch_slba import LayerwiseSLBA
from torch_slba.integrations.accelerate import SLBAStepper
from torch_slba.integrations.transformers import SLBATrainer

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning:.*lightning", "ignore:.*LeafSpec")


class ByToken(SLBATrainer):
    def compute_loss(self, model, inputs, **_):
        return cases.token_losses(model, inputs)


def test_each_adapter_takes_the_steps_of_a_loop_with_hand_written_token_losses(tmp_path):
    rows = cases.sentences()
    expected = cases.plain_layerwise_loop(cases.rotated_gpt2(), rows, 4)
    for run in (
        cases.run_trainer(rows, tmp_path, 4, LayerwiseSLBA),
        cases.run_lightning(rows, tmp_path, 4, LayerwiseSLBA),
        cases.run_accelerate(rows, 4, LayerwiseSLBA),
    ):
        cases.assert_same_run(run, expected)


def test_losses_that_are_not_reduced_are_used_as_they_are(tmp_path):
    rows = cases.sentences()
    cases.assert_same_run(
        cases.run_trainer(rows, tmp_path, 4, LayerwiseSLBA, trainer_class=ByToken),
        cases.plain_layerwise_loop(cases.rotated_gpt2(), rows, 4, over_targets=False),
    )


def padded(rows):
    def column(name, filler):
        values = [row[name] for row in rows]
        return pad_sequence(values, True, filler) if values[0].ndim else torch.stack(values)

    tokens = column("input_ids", 0)
    return {
        "input_ids": tokens,
        "attention_mask": (tokens > 0).long(),
        "labels": column("labels", -100),
    }


def causal():
    return tiny_gpt2(**cases.NO_DROPOUT)


def lora():
    config = LoraConfig(task_type="CAUSAL_LM", target_modules=["c_proj"], fan_in_fan_out=True)
    return get_peft_model(causal(), config)


def classifier(labels, kind="SequenceClassification"):
    dropout = {"hidden_dropout_prob": 0, "attention_probs_dropout_prob": 0}
    return lambda: cases.bert(kind, num_labels=labels, **dropout)


def weighted_loss(outputs, labels, num_items_in_batch):
    losses = cross_entropy(outputs.logits, labels, reduction="none") * (1 + labels)
    return losses.sum() / num_items_in_batch


# A model, its labels for a row of tokens, and the Trainer's settings.
TASKS = {
    "single label": (classifier(2), lambda x: x[0] % 2, {}),
    "multi-label": (classifier(3), lambda x: (x[0] % 3 != torch.arange(3)).float(), {}),
    "regression": (classifier(1), lambda x: x[0] / 3, {}),
    "token labels": (classifier(2, "TokenClassification"), lambda x: x % 2, {}),
    "causal": (causal, lambda x: x.index_fill(0, torch.tensor(1), -100), {}),
    "smoothing": (causal, lambda x: x, {"label_smoothing_factor": 0.1}),
    "sequence to sequence": (lambda: cases.t5(dropout_rate=0), lambda x: x.flip(0), {}),
    "lora": (lora, lambda x: x, {}),
    "custom": (
        classifier(2),
        lambda x: x[0] % 2,
        {"keywords": {"compute_loss_func": weighted_loss}},
    ),
}


@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize("task", TASKS)
def test_the_trainer_lowers_the_loss_that_the_model_defines(tmp_path, task):
    build, label, settings = TASKS[task]
    texts = [torch.randint(1, 5, (3 + index // 6,)) for index in range(16)]
    rows = [{"input_ids": text, "labels": label(text)} for text in texts]
    keywords = {
        "data_collator": padded,
        **cases.using(LayerwiseSLBA),
        **settings.get("keywords", {}),
    }
    trainer = cases.make_trainer(
        build(), rows, tmp_path, max_steps=4, per_device_train_batch_size=8,
        gradient_accumulation_steps=2,
        **settings | {"keywords": keywords},
    )  # fmt: skip

    def whole_loss():
        count = len(rows) if task == "custom" else None
        return trainer.compute_loss(trainer.model, padded(rows), num_items_in_batch=count).item()

    before = whole_loss()
    trainer.train()
    assert cases.logged(trainer)[0] == pytest.approx(before, rel=1e-5)
    assert whole_loss() < 0.95 * before


def step_on(compute_loss):
    model, x = nn.Linear(4, 1), torch.randn(8, 4)
    start = model.weight.clone()
    expected = compute_loss(model, x)
    stepper = SLBAStepper(
        Accelerator(cpu=True), LayerwiseSLBA(model), lambda x: compute_loss(model, x)
    )
    try:
        return stepper.step(x), expected
    except ValueError:
        assert torch.equal(model.weight, start)
        raise


def test_a_penalty_on_the_weights_is_reported_and_minimized():
    model, x = nn.Linear(4, 1), torch.randn(8, 4)

    def compute_loss(x):
        # Without the penalty, the first weight would rise to 1.
        return (model(x) - x[:, :1]).square().mean() + 9 * model.weight.square().sum()

    stepper = SLBAStepper(Accelerator(cpu=True), LayerwiseSLBA(model), compute_loss)
    expected = compute_loss(x)
    torch.testing.assert_close(stepper.step(x), expected)
    for _ in range(40):
        stepper.step(torch.randn(64, 4))
    assert model.weight[0, 0].item() == pytest.approx(1 / (1 + 9), abs=0.06)


@pytest.mark.parametrize(
    "compute_loss",
    [lambda model, x: model(x).std(), lambda model, x: model(x).sum() / model(x).abs().sum()],
)
def test_a_loss_of_the_whole_batch_is_refused_with_nothing_changed(compute_loss):
    with pytest.raises(ValueError, match="use AdaptiveSLBA"):
        step_on(compute_loss)


def test_a_mean_over_classes_is_refused_even_if_they_are_as_many_as_the_rows():
    with pytest.raises(ValueError, match="cannot be split"):
        step_on(lambda model, x: (model(x) * torch.arange(8)).square().mean(0).sum())


def test_a_packed_row_that_cannot_be_unpacked_is_warned_of():
    model, positions = causal(), torch.tensor([[0, 1, 2, 0, 1]])
    stepper = SLBAStepper(Accelerator(cpu=True), LayerwiseSLBA(model), lambda b: model(**b).loss)
    with pytest.warns(RuntimeWarning, match="several texts into one row"):
        stepper.step({"input_ids": positions, "position_ids": positions, "labels": positions})


def test_a_reward_on_generated_text_rises(tmp_path):
    def even_share(model, prompts):
        settings = {"max_new_tokens": 2, "min_new_tokens": 2, "do_sample": False}
        answers = model.generate(prompts, attention_mask=torch.ones_like(prompts), **settings)
        return (answers[:, -2:] % 2 == 0).float().mean(1)

    class Rewarded(SLBATrainer):
        def compute_loss(self, model, inputs, **_):
            return -even_share(model, inputs["input_ids"])

    model, prompts = causal(), torch.randint(10, (256, 3))
    model.requires_grad_(False).transformer.h[-1].mlp.requires_grad_()
    before = even_share(model, prompts).mean()
    arguments = TrainingArguments(
        tmp_path, max_steps=6, per_device_train_batch_size=64, use_cpu=True, save_strategy="no"
    )
    rows, choice = [{"input_ids": prompt} for prompt in prompts], (LayerwiseSLBA, {})
    Rewarded(model, arguments, train_dataset=rows, optimizer_cls_and_kwargs=choice).train()
    # The standard error of either mean is at most 0.032.
    assert even_share(model, prompts).mean() > before + 0.15
