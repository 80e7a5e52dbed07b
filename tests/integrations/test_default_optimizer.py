"""SLBATrainer's choice of an optimizer, where the user names none."""

import pytest
import torch
from integrations.trainer_cases import bert, logged, make_trainer, sentences, using
from torch.nn.functional import cross_entropy, normalize

from torch_slba import AdaptiveSLBA, LayerwiseSLBA
from torch_slba.integrations.transformers import SLBATrainer

ROWS = [{"input_ids": row["input_ids"], "labels": i % 2} for i, row in enumerate(sentences(8))]


def plain(model, inputs):
    return model(**inputs).loss


def soft_f1(model, inputs):
    chances = model(**inputs).logits.softmax(1)[:, 1]
    return 1 - 2 * (chances * inputs["labels"]).sum() / (chances + inputs["labels"]).sum()


def contrastive(model, inputs):
    tokens = inputs["input_ids"]
    first, second = (normalize(model.bert(half)[0].mean(1)) for half in tokens.chunk(2, 1))
    return cross_entropy(5 * first @ second.T, torch.arange(len(tokens)))


def penalized(factor):
    return lambda model, inputs: plain(model, inputs) + factor * model.classifier.weight.norm()


def train(loss, folder, keywords=None, checkpoint=None):
    class Mine(SLBATrainer):
        def compute_loss(self, model, inputs, **_):
            return loss(model, inputs)

    torch.manual_seed(0)
    trainer = make_trainer(
        bert("SequenceClassification"), ROWS, folder, Mine,
        keywords or {"optimizer_cls_and_kwargs": None}, per_device_train_batch_size=4, max_steps=5,
        warmup_steps=2, lr_scheduler_type="linear", save_strategy="steps", save_steps=3,
    )  # fmt: skip
    trainer.train(checkpoint)
    return trainer


@pytest.mark.filterwarnings("ignore::RuntimeWarning", "error:SLBATrainer uses")
@pytest.mark.parametrize("loss", [plain, contrastive, penalized(1e-4), penalized(0.1)])
def test_a_loss_that_can_be_split_gets_layerwise(tmp_path, loss):
    assert type(train(loss, tmp_path).optimizer.optimizer) is LayerwiseSLBA


@pytest.mark.parametrize(
    ("loss", "cause"),
    [
        (soft_f1, "multiplied or divided"),
        (lambda *given: plain(*given).sqrt(), "not made by `sum`"),
    ],
)
def test_any_other_gets_adaptive_on_the_same_schedule_and_resumes(tmp_path, loss, cause):
    with pytest.warns(UserWarning, match=f"uses AdaptiveSLBA.*{cause}"):
        trainer = train(loss, tmp_path)
    assert type(trainer.optimizer.optimizer) is AdaptiveSLBA
    assert logged(trainer, "learning_rate") == pytest.approx([0, 0.015, 0.03, 0.02, 0.01])
    resumed = train(loss, tmp_path, checkpoint=str(tmp_path / "checkpoint-3"))
    assert all(map(torch.equal, resumed.model.parameters(), trainer.model.parameters()))


def test_an_optimizer_that_was_named_is_never_replaced(tmp_path):
    with pytest.raises(ValueError, match="cannot be split"):
        train(soft_f1, tmp_path, using(LayerwiseSLBA))


def test_a_large_penalty_is_minimized_in_place_of_the_guide(tmp_path):
    def weight(model):
        return model.bert.encoder.layer[0].output.dense.weight

    def loss(model, inputs):
        return plain(model, inputs) + 10 * weight(model).square().sum()

    torch.manual_seed(0)
    before = weight(bert("SequenceClassification")).norm()
    with pytest.warns(RuntimeWarning, match="belongs to no example"):
        assert weight(train(loss, tmp_path).model).norm() < 0.7 * before
