"""Frozen lower layers run once a step, and skipping them changes no result."""

import pytest
import torch
from guided.guided_cases import (
    Residual,
    are_equal,
    causal,
    llama,
    residual,
    token_losses,
    weights_of,
)
from torch import nn
from torch.nn import functional as F

from torch_slba import LayerwiseSLBA
from torch_slba.layerwise.runners.eager.trust import Trust


class Counting(nn.Linear):
    calls = 0

    def forward(self, inputs):
        self.calls += 1
        return super().forward(inputs)


class Lower(nn.Module):
    def __init__(self):
        super().__init__()
        self.layer, self.dropout = Counting(6, 6).requires_grad_(False), nn.Dropout(0.2)

    def forward(self, inputs, shared):
        shared["keys"] = self.keys = self.dropout(self.layer(inputs))
        return self.keys.tanh()


class Sharing(nn.Module):
    """The upper layer reads what the lower one left behind, as Gemma 4's do."""

    def __init__(self, through):
        super().__init__()
        self.lower, self.upper, self.through = Lower(), nn.Linear(6, 1), through

    def forward(self, inputs):
        shared = {}
        hidden = self.lower(inputs, shared).mul_(2)
        keys = shared["keys"] if self.through == "argument" else vars(self.lower).pop("keys")
        return self.upper(nn.functional.dropout(hidden + keys, 0.2))[:, 0]


def train(model, closure_of, steps=4):
    optimizer = LayerwiseSLBA(model, seed=0)
    for inputs in torch.randn(steps, 16, 6):
        optimizer.step(closure_of(inputs))
    return weights_of(model)


def plain(model):
    return lambda inputs: lambda: (model(inputs) - inputs[:, 0]).square()


def twice(model):
    """The second call's inputs depend on the trained weights."""
    return lambda inputs: lambda: model(inputs + model(inputs)[:, None]).square()


@pytest.mark.parametrize("through", ["argument", "attribute"])
@pytest.mark.parametrize("closure_of", [plain, twice])
def test_skipping_changes_no_bit(through, closure_of, monkeypatch):
    ends = []
    for _ in range(2):
        torch.manual_seed(0)
        model = Sharing(through)
        ends.append(train(model, closure_of(model)))
        monkeypatch.setattr(Trust, "is_sound", lambda *_: False)
    assert are_equal(*ends)


def test_a_frozen_layer_runs_once_a_step():
    model = Sharing("argument")
    optimizer = LayerwiseSLBA(model, seed=0)
    for inputs in torch.randn(4, 16, 6):
        # The first step finds out whether the cache can be trusted.
        model.lower.layer.calls *= optimizer.steps > 1
        optimizer.step(plain(model)(inputs))
    assert model.lower.layer.calls == 3


@pytest.mark.parametrize("guided", [True, False])
def test_a_transformers_frozen_blocks_run_once_a_step(guided):
    case = causal(llama(num_hidden_layers=3))
    for block in case.model.model.layers[:2]:
        block.requires_grad_(False)
    counting = case.model.model.layers[0].mlp.up_proj = Counting(32, 64).requires_grad_(False)
    optimizer = LayerwiseSLBA(case.model, guided=guided)
    for _ in range(2):
        optimizer.step(case.closure())
    counting.calls = 0
    for _ in range(4):
        optimizer.step(case.closure())
    assert counting.calls == 4


@pytest.mark.parametrize("through", ["hook", "buffer"])
@pytest.mark.parametrize("head_starts_at_zero", [False, True])
def test_a_trained_layer_that_reaches_a_frozen_one_past_its_arguments_learns(
    through, head_starts_at_zero
):
    class Steered(nn.Linear):
        def forward(self, inputs):
            return super().forward(inputs) + (self.shift if through == "buffer" else 0)

    frozen = nn.Sequential(Steered(8, 16), nn.Tanh(), nn.Linear(16, 4)).requires_grad_(False)
    frozen[0].register_buffer("shift", torch.zeros(64, 16))
    if through == "hook":
        frozen[0].register_forward_hook(lambda module, _, output: output + module.shift)
    trained = nn.ModuleDict({"steer": nn.Linear(4, 16), "head": nn.Linear(4, 4)})
    trained.head.weight.data *= not head_starts_at_zero
    inputs, labels = torch.randn(64, 8), torch.randint(4, (64,))

    def closure():
        # Only this layer is told the answer.
        frozen[0].shift = trained.steer(F.one_hot(labels).float())
        return F.cross_entropy(trained.head(frozen(inputs)), labels, reduction="none")

    optimizer = LayerwiseSLBA(trained, seed=0)
    assert [optimizer.step(closure) for _ in range(80)][-1] < 0.05


def test_the_guides_trials_see_a_writer_that_reaches_a_frozen_module_past_its_arguments(
    monkeypatch,
):
    def train_once():
        torch.manual_seed(0)
        model, judge, seen = Residual(), nn.Linear(1, 32).requires_grad_(False), []
        model.blocks[0].register_forward_hook(lambda *call: seen.append(call[2]))
        judge.register_forward_hook(lambda _, __, output: output + seen[-1])

        def loss(logits, labels):
            return token_losses(logits, labels) + judge(torch.ones(1)).square().mean(-1) / 10

        residual(model, loss).train(4, params=[model.blocks[k][2].weight for k in (0, 2)])
        return weights_of(model)

    cached = train_once()
    monkeypatch.setattr(Trust, "is_sound", lambda *_: False)
    assert are_equal(cached, train_once())


def test_a_block_that_runs_twice_is_guided_though_the_cache_skips_its_first_call():
    model = Residual(blocks=2)
    model.blocks[1] = model.blocks[0]
    case = residual(model)
    before = case.held_out()
    case.train(10, guided=True)
    assert case.held_out() < before / 2
