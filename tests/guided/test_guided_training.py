"""What the guided step learns, and that loss values alone decide its moves."""

import warnings
from copy import deepcopy

import geoopt
import pytest
import torch
from guided.guided_cases import (
    KINDS,
    LENGTH,
    USED,
    WIDTH,
    Residual,
    answers,
    are_equal,
    causal,
    llama,
    residual,
    rotated_with_head,
    tagger,
    token_losses,
    weights_of,
)
from peft import LoraConfig, get_peft_model
from torch import nn
from torch.nn import functional as F
from transformers import BertConfig, BertForTokenClassification

from torch_slba import LayerwiseSLBA, add_rotations

pytestmark = pytest.mark.filterwarnings("error:LayerwiseSLBA")
STEPS = 14


def fall(case, **settings):
    before = case.held_out()
    case.train(STEPS, **settings)
    return before - case.held_out()


def adams_fall(case, lr=1e-2):
    before, start = case.held_out(), deepcopy(case.model.state_dict())
    optimizer = geoopt.optim.RiemannianAdam(case.model.parameters(), lr)
    schedule = torch.optim.lr_scheduler.LinearLR(optimizer, 1, 0, STEPS)
    for _ in range(STEPS):
        optimizer.zero_grad()
        case.closure()().mean().backward()
        optimizer.step()
        schedule.step()
    after = case.held_out()
    case.model.load_state_dict(start)
    return before - after


@pytest.mark.parametrize("kind", KINDS)
def test_each_kind_of_model_makes_half_of_adams_gain(kind):
    case = kind()
    expected = adams_fall(case, 3e-3)
    assert fall(case, guided=True) > expected / 2 > 0


def rotated():
    model = llama().requires_grad_(False)
    add_rotations(model, ["o_proj", "down_proj"], block_size=16)
    return model


def low_rank(targets="all-linear"):
    return get_peft_model(llama(), LoraConfig(r=8, target_modules=targets)).eval()


@pytest.mark.parametrize("adapted", [rotated, low_rank])
def test_adapters_make_half_of_adams_gain(adapted):
    case = causal(adapted())
    expected = adams_fall(case, 3e-2)
    assert fall(case, guided=True) > expected / 2 > 0


def test_rotations_stay_orthogonal():
    optimizer = causal(rotated()).train(6, guided=True)
    assert optimizer.report().move > 0
    assert optimizer.report().constraint_error < 1e-5


def test_nothing_takes_a_derivative(monkeypatch):
    def refuse(*_, **__):
        raise AssertionError("autograd was called")

    for name in ("backward", "grad"):
        monkeypatch.setattr(torch.autograd, name, refuse)
    modes = []

    def loss(logits, labels):
        modes.append(torch.is_grad_enabled() or logits.requires_grad)
        return token_losses(logits, labels)

    case = causal(llama(), loss)
    optimizer = case.train(4, guided=True)
    assert not any(modes)
    assert all(parameter.grad is None for parameter in case.model.parameters())
    assert len(modes) == optimizer.evaluations + optimizer.replays


def test_maximizing_the_negative_loss_makes_the_same_guided_moves():
    ends = []
    for sign in (1, -1):
        torch.manual_seed(0)
        case = residual(loss=lambda *given, sign=sign: sign * token_losses(*given))
        for block in case.model.blocks:
            block[0].requires_grad_(False)
        case.train(8, guided=True, maximize=sign < 0)
        ends.append(weights_of(case.model))
    assert are_equal(*ends)


def test_tokens_with_a_negative_weight_become_less_likely():
    def weighted(logits, labels):
        return token_losses(logits, labels) * (1 - 1.2 * (labels % 2))

    case, tokens = causal(llama(), weighted), torch.randint(12, (64, 7))
    labels = answers(tokens)
    with torch.no_grad():
        before = token_losses(case.model(tokens).logits, labels)
        case.train(10, guided=True)
        change = token_losses(case.model(tokens).logits, labels) - before
    odd, even = (change[(labels >= 0) & (labels % 2 == rest)].mean() for rest in (1, 0))
    assert even < -0.5 < 0.5 < odd


def test_a_loss_may_go_through_numpy():
    def outside(logits, labels):
        return torch.from_numpy(token_losses(logits, labels).numpy() ** 1.5)

    case = causal(llama(), outside)
    assert fall(case, guided=True) > case.held_out()


def test_a_narrow_heads_outputs_may_go_to_numpy():
    def outside(logits, labels):
        return torch.from_numpy(((logits.numpy() - labels.numpy()[..., None] % 3) ** 2).mean(-1))

    case = residual(Residual(classes=2), outside)
    assert fall(case, guided=True) > 4 * case.held_out()


def squared_logits(logits, _):
    return logits.square().mean((1, 2))


def test_the_dither_takes_over_where_the_guide_does_not_fit():
    case = causal(llama(), squared_logits)
    with pytest.warns(
        RuntimeWarning, match="cannot use its guided step: the loss reads the logits"
    ):
        assert fall(case) > 0


def test_a_guide_that_was_asked_for_is_refused_with_nothing_changed():
    case = causal(llama(), squared_logits)
    before, optimizer = weights_of(case.model), LayerwiseSLBA(case.model, guided=True)
    with pytest.raises(ValueError, match="guided=True, but there is no guide: the loss reads"):
        optimizer.step(case.closure())
    assert are_equal(before, weights_of(case.model))
    assert optimizer.steps == 0


def test_a_loss_that_reads_the_stream_past_the_head_is_not_guided():
    model, seen = Residual(), []
    model.blocks[1].register_forward_hook(lambda *call: seen.append(call[2]))

    def loss(logits, labels):
        return token_losses(logits, labels) + 100 * seen[-1].square().sum(-1)

    with pytest.raises(ValueError, match="there is no guide"):
        residual(model, loss).train(1, guided=True)


def test_without_a_trained_writer_the_user_is_told_what_to_add():
    with pytest.warns(RuntimeWarning, match="Train down_proj and o_proj too"):
        causal(low_rank(["q_proj", "v_proj"])).train(1)


def test_a_network_without_a_stream_is_dithered_in_silence():
    ends = []
    for guided in (None, False):
        torch.manual_seed(0)
        model = nn.Sequential(nn.Embedding(12, WIDTH), nn.Linear(WIDTH, 9), nn.Linear(9, 15))
        with warnings.catch_warnings():
            warnings.simplefilter("error")
            assert residual(model).train(3, guided=guided).replays == 0
        ends.append(weights_of(model))
    assert are_equal(*ends)


def test_every_parameter_that_is_given_trains():
    case = causal(llama().requires_grad_())
    before = weights_of(case.model)
    case.train(4, guided=True)
    assert not any(map(torch.equal, before, weights_of(case.model)))


def test_a_small_untrained_tagger_learns_its_embeddings():
    sizes = {"hidden_size": 16, "intermediate_size": 32, "num_attention_heads": 2}
    config = BertConfig(vocab_size=100, num_hidden_layers=1, **sizes)
    model = BertForTokenClassification(config).eval()
    optimizer = LayerwiseSLBA(model, guided=True, seed=0)
    losses = [
        optimizer.step(lambda x=tokens: token_losses(model(x).logits, x % 2))
        for tokens in torch.randint(100, (40, 32, 5))
    ]
    # Chance is 0.69, and the writers and the head alone stay above 0.6.
    assert losses[-1] < 0.45
    assert max(losses) < 1.5 * losses[0]


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("rotations_lr", [0.3, 3e-6])
def test_a_new_head_learns_however_slow_the_rotations_are(rotations_lr, sign):
    case = rotated_with_head()
    head, rotations = case.model.head.parameters(), case.model.blocks.parameters()
    groups, before = [{"params": head}, {"params": rotations, "lr": rotations_lr}], case.held_out()
    signed = case._replace(losses=lambda tokens: sign * case.losses(tokens))
    signed.train(params=groups, guided=True, maximize=sign < 0)
    # The table alone tells the 12 tokens apart, so the head can learn the whole task.
    assert case.held_out() < before / 10


def test_a_group_moves_by_its_own_rate():
    changes = []
    for lr in (0.3, 0.03):
        torch.manual_seed(0)
        case = residual()
        slow, fast = case.model.blocks[1][2].weight, case.model.blocks[2][2].weight
        before = [slow.detach().clone(), fast.detach().clone()]
        case.train(2, params=[{"params": [slow], "lr": lr}, {"params": [fast]}], guided=True)
        changes.append(((slow - before[0]).norm() / (fast - before[1]).norm()).item())
    assert changes[1] == pytest.approx(changes[0] / 10, rel=0.01)


def test_weight_decay_shrinks_the_guided_weights():
    norms = []
    for decay in (0, 0.02):
        torch.manual_seed(0)
        case = residual()
        writer = case.model.blocks[2][2].weight
        case.train(10, params=[writer], weight_decay=decay, guided=True)
        norms.append(writer.norm())
    assert norms[1] < 0.9 * norms[0]


def test_a_fitted_model_stays_fitted():
    def noisy(logits, labels):
        # A third of the labels are random, so the errors never vanish.
        generator = torch.Generator().manual_seed(int(labels.sum()) + int(labels[0, -1]) * 10**5)
        other = torch.randint(15, labels.shape, generator=generator)
        keep = torch.rand(labels.shape, generator=generator) < 0.7
        return token_losses(logits, labels.where(keep | (labels < 0), other))

    case = residual(loss=noisy)
    optimizer = torch.optim.Adam(case.model.parameters(), 3e-3)
    schedule = torch.optim.lr_scheduler.LinearLR(optimizer, 1, 0, 300)
    for _ in range(300):
        optimizer.zero_grad()
        case.closure(64)().mean().backward()
        optimizer.step()
        schedule.step()
    before = case.held_out()
    case.train(30, guided=True)
    assert case.held_out() < 1.01 * before


@pytest.mark.parametrize("head", ["classifier", "module"])
def test_the_head_can_be_named(head):
    case = tagger()
    head = case.model.classifier if head == "module" else head
    assert case.train(2, guided=True, head=head).replays


@pytest.mark.parametrize(
    ("settings", "error", "message"),
    [
        ({"head": "nothing"}, ValueError, "no module of the model"),
        ({"head": nn.Linear(1, 1)}, ValueError, "a Linear, which is no module"),
        ({"guided": "yes"}, TypeError, "True, False or None"),
        ({"guided": True, "kappa": 10.0}, ValueError, "a finite kappa"),
    ],
)
def test_bad_settings_name_their_cause(settings, error, message):
    with pytest.raises(error, match=message):
        residual().train(1, **settings)


def test_a_batch_of_long_texts_counts_as_much_with_a_loss_for_each_example():
    moves = []
    for repeats in (1, 2):
        torch.manual_seed(0)
        case = residual(loss=lambda logits, labels: token_losses(logits, labels).mean(1))
        writer = case.model.blocks[2][2].weight
        optimizer = case.train(9, params=[writer], guided=True)
        optimizer.param_groups[0]["lr"] = 0.3
        # The same texts twice over have the same losses, and so the same gradient.
        tokens, start = torch.randint(USED, (8, LENGTH)), writer.detach().clone()
        inputs, labels = tokens.repeat(1, repeats), answers(tokens).repeat(1, repeats)

        def losses(model=case.model, inputs=inputs, labels=labels):
            return token_losses(model(inputs), labels).mean(1)

        before = optimizer.step(losses)
        assert losses().mean() < before
        moves.append(writer.detach() - start)
    # The long batch is a tenth of the running mean that it is compared with.
    torch.testing.assert_close(1.1 * moves[1], moves[0], rtol=0.01, atol=1e-5)


@pytest.mark.parametrize(
    ("compare", "message"),
    [
        (lambda a, b: F.cross_entropy(a @ b.T, torch.arange(4), reduction="none"), "last run"),
        (F.cosine_similarity, "no linear layer reads"),
    ],
)
def test_an_embedding_model_is_told_that_it_has_no_guide(compare, message):
    model, (first, second) = Residual(width=160), torch.randint(USED, (2, 4, LENGTH))
    model.head = nn.Identity()
    with pytest.warns(RuntimeWarning, match=message):
        LayerwiseSLBA(model).step(
            lambda: compare(*(F.normalize(model(texts).mean(1)) for texts in (first, second)))
        )
