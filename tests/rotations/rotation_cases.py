"""Small models, and ways to turn and inspect them, shared by the tests of rotations."""

import torch
from torch import nn

import torch_slba


def turn(rotations, size=0.3):
    """Move rotations away from the identity, as training would."""
    with torch.no_grad():
        for rotation in rotations:
            noise = size * torch.randn(rotation.shape, dtype=rotation.dtype)
            rotation.copy_(torch.linalg.matrix_exp(noise - noise.mT))
    return rotations


def mlp():
    """The same weights in any release of torch, which the saved fixture relies on."""
    model = nn.Sequential(nn.Linear(8, 12), nn.Tanh(), nn.Linear(12, 3))
    with torch.no_grad():
        for parameter in model.parameters():
            parameter.copy_(torch.arange(parameter.numel()).sin().view_as(parameter) / 2)
    return model


def tiny_gpt2(**settings):
    from transformers import GPT2Config, GPT2LMHeadModel

    config = GPT2Config(
        vocab_size=24, n_positions=16, n_embd=16, n_layer=2, n_head=2, initializer_range=0.2,
        bos_token_id=0, eos_token_id=0, **settings,
    )  # fmt: skip
    return GPT2LMHeadModel(config).eval()


def snapshot(model):
    """Everything that a refused call must leave alone."""
    return (
        [type(module) for module in model.modules()],
        [(name, p.requires_grad, p.tolist()) for name, p in model.named_parameters()],
    )


def tiny_llama(width=16):
    from transformers import LlamaConfig, LlamaForCausalLM

    config = LlamaConfig(
        vocab_size=24, hidden_size=width, intermediate_size=width, num_hidden_layers=2,
        num_attention_heads=2, initializer_range=width**-0.5,
    )  # fmt: skip
    torch.manual_seed(0)
    return LlamaForCausalLM(config).eval()


TARGETS = ["v_proj", "up_proj"]
TOKENS = torch.randint(24, (8, 5), generator=torch.Generator().manual_seed(0))
OPTIMIZERS = ["adaptive", "layerwise"]
ADAPTERS = ["rotations", "lora"]


def adapt(model, adapter):
    """The model with either kind of adapter."""
    from peft import LoraConfig, get_peft_model

    if adapter == "rotations":
        torch_slba.add_rotations(model, TARGETS, 8)
        return model
    torch.manual_seed(1)
    return get_peft_model(model, LoraConfig(r=2, target_modules=TARGETS)).eval()


def trainable(model):
    return [parameter for parameter in model.parameters() if parameter.requires_grad]


@torch.no_grad()
def losses(model, tokens=TOKENS):
    """Each row's loss on its last token."""
    logits = model(tokens[:, :-1]).logits[:, -1].float()
    return nn.functional.cross_entropy(logits, tokens[:, -1], reduction="none")


def fit(model, optimizer, steps, tokens=TOKENS, **settings):
    """The loss before each step."""
    if optimizer == "layerwise":
        stepper = torch_slba.LayerwiseSLBA(model, seed=0, **settings)
        return [float(stepper.step(lambda: losses(model, tokens))) for _ in range(steps)]
    stepper = torch_slba.AdaptiveSLBA(model.parameters(), seed=0, **settings)
    return [float(stepper.step(lambda: losses(model, tokens).mean())) for _ in range(steps)]
