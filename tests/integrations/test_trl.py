"""TRL's trainers, against the losses, metrics and gradients that they have by themselves."""

import pytest
import torch
import trl
from integrations.trainer_cases import logged
from integrations.trl_cases import count_a, llama, trl_trainer
from peft import LoraConfig
from torch.nn.utils import parameters_to_vector, vector_to_parameters

from torch_slba import SLBA, AdaptiveSLBA, LayerwiseSLBA

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


def trained_in(model):
    return [parameter for parameter in model.parameters() if parameter.requires_grad]


def direction_for(parameters):
    count = sum(parameter.numel() for parameter in parameters)
    direction = torch.randn(count, generator=torch.Generator().manual_seed(0))
    # The padding word's embedding comes first, and has no gradient even if it is generated.
    return direction * (torch.arange(count) >= parameters[0].shape[1])


def slope_measuring(optimizer_class, slopes):
    """An optimizer that only measures the closure's slope along one direction."""

    class Measuring(optimizer_class):
        @torch.no_grad()
        def _step(self, closure):
            parameters = [p for p in self._all_parameters() if p.requires_grad]
            start, losses = parameters_to_vector(parameters), []
            for length in (0, 2e-4, -2e-4):
                vector_to_parameters(start + length * direction_for(parameters), parameters)
                losses.append(closure().double().mean())
            vector_to_parameters(start, parameters)
            slopes.append(float(losses[1] - losses[2]) / 4e-4)
            return losses[0]

    # With a seed it draws nothing, so the rollouts are those of TRL alone.
    return Measuring, {"seed": 0}


ACCUMULATING = {"per_device_train_batch_size": 4, "gradient_accumulation_steps": 2}
LOSSES = {
    "SFT": ("SFT", ACCUMULATING),
    "DFT": ("SFT", {"loss_type": "dft"}),
    "padding-free": ("SFT", {"padding_free": True, "max_length": None}),
    "packed": ("SFT", {"packing": True, "max_length": 16}),
    "DPO": ("DPO", ACCUMULATING),
    "DPO, weighted": ("DPO", {"use_weighting": True, "loss_type": "ipo"}),
    "DPO with SFT": ("DPO", {"loss_type": ["sigmoid", "sft"]}),
    "KTO": ("KTO", ACCUMULATING),
    "Reward": ("Reward", {"center_rewards_coefficient": 0.1}),
    "GRPO": ("GRPO", ACCUMULATING | {"temperature": 0.7}),
    "GRPO, entropy bonus": ("GRPO", {"entropy_coef": 0.5, "loss_type": "cispo"}),
    "GRPO, VESPO": ("GRPO", {"loss_type": "vespo"}),
    "RLOO": ("RLOO", ACCUMULATING),
}
GUIDED = (LayerwiseSLBA, {"guided": True})
WITH_STOPS = ["DFT", "DPO, weighted", "KTO", "GRPO"]


@pytest.mark.parametrize(
    ("case", "optimizer_class"),
    [*((case, LayerwiseSLBA) for case in LOSSES), *((case, AdaptiveSLBA) for case in WITH_STOPS)],
)
def test_the_slope_of_the_values_is_the_gradient_and_the_logs_are_the_same(
    tmp_path, case, optimizer_class
):
    name, settings = LOSSES[case]
    slopes = []
    ours = trl_trainer(name, tmp_path, slope_measuring(optimizer_class, slopes), **settings)
    ours.train()
    theirs = trl_trainer(
        name, tmp_path, None, optim="sgd", learning_rate=1.0, max_grad_norm=0, **settings
    )
    parameters = trained_in(theirs.model)
    start = parameters_to_vector(parameters)
    theirs.train()
    gradient = (start - parameters_to_vector(parameters)).detach()
    assert gradient.norm() > 0.01
    expected = float(gradient @ direction_for(parameters))
    assert slopes == pytest.approx([expected], abs=0.01 * float(gradient.norm()))
    for key, value in theirs.state.log_history[0].items():
        if key not in ("grad_norm", "learning_rate", "step_time"):
            assert ours.state.log_history[0][key] == pytest.approx(value, rel=1e-3, abs=1e-5), key


def mean_of(values):
    return sum(values) / len(values)


@pytest.mark.parametrize(
    ("name", "settings"),
    [
        ("SFT", {"padding_free": True, "max_length": None}),
        ("DPO", ACCUMULATING),
        ("KTO", {}),
        ("Reward", {"bf16": True}),
    ],
)
def test_the_loss_falls_under_the_guided_step(tmp_path, name, settings):
    trainer = trl_trainer(name, tmp_path, GUIDED, max_steps=7, **settings)
    trainer.train()
    assert logged(trainer)[-1] < 0.85 * logged(trainer)[0]


@pytest.mark.parametrize("name", ["GRPO", "RLOO"])
def test_the_rewarded_word_becomes_likelier(tmp_path, name):
    def chance(model):
        return model(torch.tensor([[4, 5], [7, 8]])).logits[:, -1].softmax(1)[:, 2].mean()

    trainer = trl_trainer(name, tmp_path, GUIDED, max_steps=10, per_device_train_batch_size=32)
    trainer.train()
    assert chance(trainer.model) > 1.5 * chance(llama())


@pytest.mark.parametrize("optimizer_class", [AdaptiveSLBA, SLBA])
def test_grpo_moves_the_weights_under_the_other_optimizers(tmp_path, optimizer_class):
    trainer = trl_trainer("GRPO", tmp_path, (optimizer_class, {}), max_steps=2)
    trainer.train()
    assert trainer.optimizer.optimizer.report().slope > 0


@pytest.mark.parametrize("name", ["GRPO", "RLOO"])
def test_rollouts_are_made_as_often_as_in_trl_alone(tmp_path, name):
    def rollouts(optimizer):
        sizes = []

        def reward(completions, **_):
            sizes.append(len(completions))
            return count_a(completions)

        settings = ACCUMULATING | {"num_iterations": 2, "max_steps": 3}
        trl_trainer(
            name, tmp_path, optimizer, keywords={"reward_funcs": reward}, **settings
        ).train()
        return sizes

    assert rollouts((LayerwiseSLBA, {"probes": 2})) == rollouts(None) == [8, 8]


@pytest.mark.parametrize(("name", "passes"), [("DPO", 1), ("KTO", 2)])
def test_the_reference_model_runs_as_often_as_in_trl_alone(tmp_path, name, passes):
    trainer, calls = trl_trainer(name, tmp_path), []
    trainer.ref_model.register_forward_hook(lambda *_: calls.append(None))
    trainer.train()
    assert len(calls) == passes


def test_lora_trains_on_single_pairs_against_its_own_base(tmp_path):
    keywords = {"peft_config": LoraConfig(target_modules=["o_proj", "down_proj"])}
    trainer = trl_trainer(
        "DPO", tmp_path, keywords=keywords, per_device_train_batch_size=1, max_steps=16
    )
    trainer.train()
    assert logged(trainer)[0] == pytest.approx(torch.tensor(2.0).log().item())
    assert mean_of(logged(trainer, "rewards/margins")[8:]) > 0


def test_a_loss_that_ranks_the_batch_is_refused_with_nothing_changed(tmp_path):
    trainer = trl_trainer("DPO", tmp_path, loss_type="aot")
    with pytest.raises(ValueError, match="cannot be split"):
        trainer.train()
    assert torch.equal(*(parameters_to_vector(m.parameters()) for m in (trainer.model, llama())))
    assert trainer.model.forward.__func__.__code__.co_name == "_fused_forward"


def test_the_head_is_called_as_a_module_with_a_row_for_each_text(tmp_path):
    trainer, shapes = trl_trainer("SFT", tmp_path, **LOSSES["padding-free"][1]), set()
    trainer.model.lm_head.register_forward_hook(lambda _, args, __: shapes.add(args[0].shape))
    trainer.train()
    assert shapes == {(8, 7, 16)}


def test_an_entropy_that_a_subclass_adds_to_the_loss_is_trained_on(tmp_path, monkeypatch):
    def with_entropy(self, model, inputs, **_):
        outputs = model(**inputs, fused_lm_head=True)
        return 0 * outputs.loss + outputs.entropy.mean()

    monkeypatch.setattr(trl.SFTTrainer, "compute_loss", with_entropy)
    slopes = []
    trl_trainer("SFT", tmp_path, slope_measuring(LayerwiseSLBA, slopes), max_steps=2).train()
    assert abs(slopes[-1]) > 0.01


def test_a_head_in_float32_gives_a_new_adapter_no_divergence_from_its_reference(tmp_path):
    model = llama()
    model.lm_head.weight.data *= 5
    adapter = {"peft_config": LoraConfig(target_modules=["o_proj"])}
    settings = {"bf16": True, "cast_lm_head_to_fp32": True, "beta": 0.1}
    trainer = trl_trainer("GRPO", tmp_path, model=model, keywords=adapter, **settings)
    trainer.train()
    assert logged(trainer, "kl") == pytest.approx([0], abs=1e-7)


@pytest.mark.parametrize("name", ["SFT", "DPO", "KTO", "Reward", "GRPO", "RLOO"])
def test_the_default_optimizer_is_layerwise_in_every_trainer(tmp_path, name):
    trainer = trl_trainer(name, tmp_path, optimizer=())
    trainer.train()
    assert type(trainer.optimizer.optimizer) is LayerwiseSLBA
