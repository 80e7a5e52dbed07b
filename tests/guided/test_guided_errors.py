"""The error at the top of the stream, as loss values measure it, against autograd."""

import numpy as np
import pytest
import torch
from guided.guided_cases import (
    KINDS,
    VOCABULARY,
    WIDTH,
    Case,
    Residual,
    causal,
    gpt2,
    llama,
    token_losses,
)
from layerwise.layerwise_cases import cosine, saved
from torch import nn
from torch.nn import functional as F

from torch_slba import LayerwiseSLBA
from torch_slba.layerwise import guided_step
from torch_slba.layerwise.estimators.stream import top
from torch_slba.layerwise.estimators.stream.attribution import attribute
from torch_slba.layerwise.runners.eager.softmax import MOST_KEPT_CLASSES


def measured_and_exact(case, monkeypatch):
    found, measure = [], top.measure_errors

    def recording(replays, draws):
        errors, tail = measure(replays, draws), replays.structure.tail
        found.append((tail[0][0], errors.outputs[tail[0]].clone()))
        return errors

    monkeypatch.setattr(top, "measure_errors", recording)
    closure, outputs = case.closure(), []
    optimizer = LayerwiseSLBA(case.model, seed=0, guided=True)
    optimizer.step(closure)
    [(name, measured)] = found
    # The step's dither may have moved other weights, so the error is measured once more.
    found.clear()
    last_writer = case.model.get_submodule(name)
    with last_writer.register_forward_hook(lambda *call: outputs.append(call[2])):
        [exact] = torch.autograd.grad(closure().sum(), outputs)
    optimizer.step(closure)
    return found[0][1], exact.reshape(measured.shape)


def assert_measured(case, monkeypatch):
    measured, exact = measured_and_exact(case, monkeypatch)
    # A norm is taken to scale each feature, which misses up to two of the stream's directions.
    assert cosine(measured, exact) > 1 - 4 / WIDTH
    assert measured.norm() / exact.norm() == pytest.approx(1, abs=0.2)
    assert not measured[~exact.any(1)].any()


@pytest.mark.parametrize("kind", KINDS)
def test_the_error_is_the_gradient_for_each_kind_of_model(kind, monkeypatch):
    assert_measured(kind(), monkeypatch)


def picked(logits, labels):
    return logits.log_softmax(-1).gather(-1, labels.clamp(min=0)[..., None])[..., 0] * (labels >= 0)


def per_example(logits, labels):
    return token_losses(logits, labels).sum(1) / 5


def flattened(logits, labels):
    losses = F.cross_entropy(logits.flatten(0, 1), labels.flatten(), reduction="none")
    return losses.view_as(labels)


def shifted(logits, labels):
    return token_losses(logits[:, :-1], labels[:, 1:])


def selected(logits, labels):
    counts = labels >= 0
    losses = F.cross_entropy(logits[counts], labels[counts], reduction="none")
    return losses.view(len(labels), -1).mean(1)


def signed_weights(logits, labels):
    return token_losses(logits, labels) * (labels % 3 - 0.8)


def preference(logits, labels):
    chosen, rejected = picked(logits, labels).sum(1).chunk(2)
    return -F.logsigmoid(0.1 * (chosen - rejected))


def tempered_by_hand(logits, labels):
    logits = logits / 2
    return logits.logsumexp(-1) - logits.gather(-1, labels.clamp(min=0)[..., None])[..., 0]


def probability(logits, labels):
    return -logits.softmax(-1).gather(-1, labels.clamp(min=0)[..., None])[..., 0]


LOSSES = [per_example, flattened, shifted, selected, signed_weights, preference]


@pytest.mark.parametrize("loss", [*LOSSES, tempered_by_hand, probability])
def test_the_error_is_the_gradient_for_each_kind_of_loss(loss, monkeypatch):
    assert_measured(causal(llama(), loss), monkeypatch)


def test_the_error_is_the_gradient_for_a_large_vocabulary(monkeypatch):
    assert VOCABULARY < MOST_KEPT_CLASSES
    assert_measured(causal(gpt2(MOST_KEPT_CLASSES + 1000)), monkeypatch)


class Pooling(nn.Module):
    def __init__(self, weights, width):
        super().__init__()
        self.weights, self.norm, self.linear = weights, nn.LayerNorm(width), nn.Linear(width, 3)

    def forward(self, stream):
        return self.linear((self.norm(stream) * self.weights[..., None]).sum(1))


@pytest.mark.parametrize("pooling", ["mean", "rising", "picked"])
def test_a_wide_stream_tells_many_positions_apart_in_one_replay(pooling, monkeypatch):
    texts, length, width = 20, 28, 384
    weights = {
        "mean": torch.ones(length) / length,
        "rising": torch.arange(1.0, length + 1) ** 2 / length**2,
        "picked": F.one_hot(torch.randint(length, (texts,)), length),
    }[pooling]
    model = Residual(width=width)
    model.head = Pooling(weights, width)

    def losses(tokens):
        logits = model(tokens.repeat(1, 4))
        return F.cross_entropy(logits, tokens[:, 0] % 3, reduction="none")

    case = Case(model, losses, texts)
    # The norm hides two directions of 384.
    assert cosine(*measured_and_exact(case, monkeypatch)) > 1 - 4 / width
    # The head's outputs take 13 replays, and the positions would take 28 one by one.
    optimizer = case.train(1, guided=True)
    assert optimizer.replays < 13 + length / 2


@pytest.mark.parametrize("sign", [1, -1])
def test_a_pooled_text_is_one_row_with_the_gradient_of_all_its_tokens(sign, monkeypatch):
    texts, length, width = 6, 7, 384
    model = Residual(width=width)
    model.head = Pooling(torch.tensor([1.0, 2, 0, 4, sign, 6, 7]) / length**2, width)
    found, gather = [], guided_step.gather_guesses
    monkeypatch.setattr(guided_step, "gather_guesses", lambda *a: found.append(a[0]) or gather(*a))
    tokens = torch.randint(model.table.num_embeddings, (texts, length))

    def closure():
        return F.cross_entropy(model(tokens), tokens[:, 0] % 3, reduction="none")

    closure().sum().backward()
    optimizer = LayerwiseSLBA(model, seed=0, guided=True)
    optimizer.step(closure)
    guess = next(guess for guess in found[0] if guess.layer.of == "blocks.2.2")
    inputs, errors = guess.inputs.live, guess.errors
    assert len(inputs) == len(errors) == texts
    measured = (errors * (1 + saved(optimizer, "guide", "stream", "error_squares"))).T @ inputs
    # The norm hides two directions of 384, and bfloat16 rounds the inputs.
    assert cosine(measured, model.blocks[2][2].weight.grad) > 1 - 4 / width


class AttentionPooling(nn.Module):
    def __init__(self, width):
        super().__init__()
        self.register_buffer("query", torch.randn(width))
        self.linear = nn.Linear(width, 3)

    def forward(self, stream):
        weights = (stream * self.query).sum(2, keepdim=True).softmax(1)
        return self.linear((stream * weights).sum(1))


def test_a_pooling_by_attention_is_guided():
    model = Residual(width=96)
    model.head = AttentionPooling(96)
    case = Case(model, lambda x: F.cross_entropy(model(x), x[:, 0] * 0, reduction="none"))
    before = case.held_out()
    case.train(8, guided=True)
    assert case.held_out() < before / 2


@pytest.mark.parametrize("coupling", ["token", "text", "pair", "all"])
def test_attribution_recovers_the_slopes_of_linear_losses(coupling):
    rows, texts = np.arange(24), np.arange(24) // 4
    owners = {"token": rows, "text": texts, "pair": texts % 3, "all": 0 * rows}[coupling]
    slopes = np.random.default_rng(1).normal(size=24) * (rows % 5 > 0)
    found = attribute(lambda shifts: np.bincount(owners, slopes * shifts), rows, texts, False)
    np.testing.assert_allclose(found.slopes, slopes, atol=1e-12)
    assert (found.losses == owners)[slopes != 0].all()


@pytest.mark.parametrize(
    ("weights", "most_replays"),
    [
        (lambda t, text: 0 * t + text + 1, 16),
        (lambda t, text: (t >= 40 + 7 * text) & (t < 300 - text), 36),
        (lambda t, text: (t != 200 + text) * 1.0, 336),
        (lambda t, text: np.sin(t * t + text), 336),
    ],
    ids=["even", "prompt and padding", "one hole", "arbitrary"],
)
def test_a_long_texts_slopes_are_measured_in_runs(weights, most_replays):
    rows, calls = np.arange(4 * 320), []
    texts = rows // 320
    slopes = weights(rows % 320, texts)

    def probe(shifts):
        calls.append(None)
        return np.bincount(texts, slopes * shifts)

    np.testing.assert_allclose(attribute(probe, rows, texts, False).slopes, slopes, atol=0.1)
    assert len(calls) <= most_replays
