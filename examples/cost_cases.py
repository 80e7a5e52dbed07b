"""The models whose cost finetuning_cost.py measures, and the ways to train them."""

import re
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.functional import cross_entropy
from transformers import AutoModel, AutoModelForCausalLM
from transformers.utils import logging

import torch_slba

#: Gives a loss for each example, or for each token, of one fixed batch.
Losses = Callable[[], Tensor]


def transformer(name: str, batch_size: int, length: int, head: bool) -> tuple[nn.Module, Losses]:
    """With its ``head`` the model has the next-token loss, and without it a loss on its states."""
    logging.disable_progress_bar()
    torch.manual_seed(0)
    model = (AutoModelForCausalLM if head else AutoModel).from_pretrained(name)
    model.config.use_cache = False
    tokens = torch.randint(model.config.vocab_size, (batch_size, length + 1))
    inputs, targets = tokens[:, :-1], tokens[:, 1:].flatten()

    def losses() -> Tensor:
        if not head:
            return model(inputs).last_hidden_state[..., 0].square().mean(1)
        logits = model(inputs).logits.flatten(0, 1)
        return cross_entropy(logits, targets, reduction="none").view(batch_size, length)

    return model.eval().requires_grad_(False), losses


def stack(width: int, depth: int, batch_size: int, dtype: torch.dtype) -> tuple[nn.Module, Losses]:
    """Wide layers and few activations: here the optimizer's own state has nowhere to hide."""
    torch.manual_seed(0)
    model = nn.Sequential()
    for _ in range(depth):
        model.extend([nn.Linear(width, width, dtype=dtype), nn.Tanh()])
        nn.init.normal_(model[-2].weight, std=width**-0.5)
    inputs, targets = torch.randn(2, batch_size, width, dtype=dtype)
    return model.requires_grad_(False), lambda: (model(inputs) - targets).float().square().mean(1)


def weights(model: nn.Module, layers: str) -> None:
    for name, module in model.named_modules():
        if re.fullmatch(layers, name):
            module.requires_grad_()


def rotations(model: nn.Module, layers: str) -> None:
    torch_slba.add_rotations(model, layers)


def lora(model: nn.Module, layers: str) -> None:
    from peft import LoraConfig, inject_adapter_in_model

    inject_adapter_in_model(LoraConfig(target_modules=layers, fan_in_fan_out=True), model)


class Way(NamedTuple):
    #: "LayerwiseSLBA", "AdaptiveSLBA", or an optimizer of torch's, which backpropagates.
    optimizer: str
    #: Makes a part of the frozen model trainable, in the ``layers`` that a pattern names.
    unfreeze: Callable[[nn.Module, str], None] = weights
    layers: str = ".*"

    def stepper(self, model: nn.Module) -> Callable[[Losses], object]:
        self.unfreeze(model, self.layers)
        trained = [parameter for parameter in model.parameters() if parameter.requires_grad]
        if self.optimizer == "LayerwiseSLBA":
            return torch_slba.LayerwiseSLBA(model, seed=0).step
        if self.optimizer == "AdaptiveSLBA":
            adaptive = torch_slba.AdaptiveSLBA(trained, seed=0)
            return lambda losses: adaptive.step(lambda: losses().mean())
        optimizer = getattr(torch.optim, self.optimizer)(trained, lr=1e-5)

        def backpropagate(losses: Losses) -> None:
            optimizer.zero_grad()
            losses().mean().backward()
            optimizer.step()

        return backpropagate


ATTENTION = r".*\.attn\.(c_attn|c_proj)"
QUERY_AND_VALUE = r".*\.(query|value)"
LINEAR = r"encoder\..*\.(query|key|value|dense)"

GPT2_WAYS = {
    "LayerwiseSLBA, all weights": Way("LayerwiseSLBA"),
    "LayerwiseSLBA, rotations on attention": Way("LayerwiseSLBA", rotations, ATTENTION),
    "LayerwiseSLBA, LoRA on attention": Way("LayerwiseSLBA", lora, ATTENTION),
    "AdaptiveSLBA, rotations on attention": Way("AdaptiveSLBA", rotations, ATTENTION),
    "Backpropagation, LoRA on attention, Adam": Way("Adam", lora, ATTENTION),
    "Backpropagation, attention weights, SGD": Way("SGD", weights, ATTENTION),
    "Backpropagation, all weights, Adam": Way("Adam"),
}
STACK_WAYS = {
    "LayerwiseSLBA, all weights": Way("LayerwiseSLBA"),
    "Backpropagation, all weights, SGD": Way("SGD"),
    "Backpropagation, all weights, Adam": Way("Adam"),
}
BERT_WAYS = {
    "LayerwiseSLBA, query and value": Way("LayerwiseSLBA", weights, QUERY_AND_VALUE),
    "LayerwiseSLBA, every linear layer": Way("LayerwiseSLBA", weights, LINEAR),
    "LayerwiseSLBA, rotations on query and value": Way("LayerwiseSLBA", rotations, QUERY_AND_VALUE),
    "AdaptiveSLBA, rotations on query and value": Way("AdaptiveSLBA", rotations, QUERY_AND_VALUE),
    "AdaptiveSLBA, rotations on every linear layer": Way("AdaptiveSLBA", rotations, LINEAR),
}
