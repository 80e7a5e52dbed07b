"""Small models, and ways to turn and inspect them, shared by the tests of rotations."""

import torch
from torch import nn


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
