"""The guide on many architectures, none of which the package knows by name."""

from copy import deepcopy

import pytest
import torch
from guided.families import FAMILIES, build, successor_losses
from guided.guided_cases import Case, token_losses
from guided.test_guided_errors import assert_measured
from layerwise.layerwise_cases import saved
from torch import nn

from torch_slba import LayerwiseSLBA
from torch_slba.layerwise.runners.eager.softmax import MOST_KEPT_CLASSES
from torch_slba.layerwise.runners.eager.structure import find_writers

pytestmark = pytest.mark.filterwarnings("error:LayerwiseSLBA")


def plainly(model, tokens):
    return successor_losses(model(tokens, use_cache=False).logits, tokens)


def share_of_adams_gain(model, losses=plainly, steps=10):
    """Both train the writers and an untied head, and Adam has a rate of 1e-3."""
    held_out, *batches = torch.randint(3, 35, (steps + 1, 8, 8))
    writers, head = (
        find_writers(model, lambda: plainly(model, held_out)),
        model.get_output_embeddings(),
    )
    for name, module in model.requires_grad_(False).named_modules():
        if name in writers or (module is head and not model.config.tie_word_embeddings):
            module.requires_grad_()
    twin, before = deepcopy(model), losses(model, held_out).mean().item()
    ours, adam = LayerwiseSLBA(model, guided=True, seed=0), torch.optim.Adam(twin.parameters())
    for tokens in batches:
        ours.step(lambda tokens=tokens: losses(model, tokens))
        adam.zero_grad()
        losses(twin, tokens).mean().backward()
        adam.step()
    gain, adams = (before - losses(each, held_out).mean().item() for each in (model, twin))
    assert adams > 0
    return gain / adams


@pytest.mark.parametrize("family", FAMILIES)
def test_each_family_makes_half_of_adams_gain(family):
    assert share_of_adams_gain(build(family)) > 0.5


def test_a_head_goes_on_learning_above_writers_that_a_norm_follows():
    assert share_of_adams_gain(build("olmo2"), steps=24) > 1


@pytest.mark.parametrize("family", ["mixtral", "qwen2_moe"])
def test_the_routers_balance_may_join_the_loss(family):
    def losses(model, tokens):
        output = model(tokens, use_cache=False, output_router_logits=True)
        return successor_losses(output.logits, tokens) + 0.02 * output.aux_loss

    assert share_of_adams_gain(build(family), losses) > 0.5


def test_an_expert_that_gets_every_token_in_another_order_is_no_top():
    model = build("mixtral", num_local_experts=2)
    model.set_experts_implementation("eager")
    assert share_of_adams_gain(model) > 0.5


def test_a_closure_may_fill_a_kv_cache_and_go_on_from_it():
    def losses(model, tokens):
        cache = model(tokens[:, :3], use_cache=True).past_key_values
        return successor_losses(model(tokens[:, 3:], past_key_values=cache).logits, tokens[:, 3:])

    assert share_of_adams_gain(build("llama"), losses) > 0.5


@pytest.mark.parametrize("vocabulary", [100, MOST_KEPT_CLASSES + 1])
@pytest.mark.parametrize("form", ["logits", "log_probabilities"])
def test_the_error_follows_a_soft_cap(vocabulary, form, monkeypatch):
    model = build("gemma2", vocab_size=vocabulary, hidden_size=48).requires_grad_(False)
    model.model.layers[1].mlp.down_proj.requires_grad_()
    # The largest logits come near the cap of 30.
    model.model.norm.weight.fill_(99)

    def losses(tokens):
        logits = model(tokens + 3).logits / 2
        return token_losses(logits if form == "logits" else logits.log_softmax(2), tokens + 20)

    assert_measured(Case(model, losses), monkeypatch)


def test_a_wide_head_that_no_stream_leads_to_is_reported():
    model = build("llama")
    model.lm_head = nn.Sequential(nn.Linear(32, 32), nn.Linear(32, 32), model.lm_head)
    with pytest.warns(RuntimeWarning, match="no residual stream leads"):
        LayerwiseSLBA(model).step(lambda: plainly(model, torch.arange(8).view(2, 4)))


def test_pieces_of_two_texts_give_each_writer_the_share_that_whole_texts_give():
    model, found = build("llama", num_hidden_layers=4), []
    for name, parameter in model.named_parameters():
        parameter.requires_grad_("o_proj" in name or "down_proj" in name)
    for shape in ((2, 64), (8, 16)):
        optimizer, tokens = LayerwiseSLBA(model, seed=0), torch.randint(3, 35, shape)
        optimizer.step(lambda tokens=tokens: plainly(model, tokens))
        shares = saved(optimizer, "guide", "stream", "shares")
        found.append((optimizer.evaluations, [share["factor"] for _, share in shares]))
    assert found[0][0] == found[1][0]
    assert found[0][1] == pytest.approx(found[1][1], abs=0.15)
