"""Rows that the loss tells apart, ragged batches, and first verdicts that turn out wrong."""

import pytest
import torch
from layerwise.layerwise_cases import (
    disturbed,
    mlp,
    reads_mean_only,
    remaining_share,
    saved,
    squared_errors,
    train,
)
from torch import nn
from torch.nn import functional as F

from torch_slba import LayerwiseSLBA


def loss_after(model, closures, steps):
    """On new batches, as a share of the first loss, and the optimizer."""
    held_out, optimizer = [closures() for _ in range(8)], LayerwiseSLBA(model, seed=0)
    before = sum(closure().mean() for closure in held_out)
    train(optimizer, closures, steps)
    return sum(closure().mean() for closure in held_out) / before, optimizer


def sharings(optimizer):
    return {verdict["sharing"] for _, verdict in saved(optimizer, "dither", "sharings")}


def test_rows_of_one_lookup_that_the_loss_compares_train():
    table = nn.Embedding.from_pretrained(0.1 * torch.randn(31, 4), freeze=False)

    def closures():
        node = torch.randint(1, 31, (32, 1))
        rows = torch.cat([node, (node - 1) // 2, (node + torch.randint(1, 31, (32, 5))) % 31], 1)

        def losses():
            points = table(rows)
            return -(-(points[:, :1] - points[:, 1:]).square().sum(2)).log_softmax(1)[:, 0]

        return losses

    share, optimizer = loss_after(table, closures, 60)
    assert share < 0.5 and sharings(optimizer) == {"inputs"}


def test_rows_whose_errors_agree_keep_their_common_shift():
    layer = nn.Linear(16, 2)

    def closures():
        inputs = torch.randn(32, 12, 16) + torch.randn(32, 1, 16)
        return squared_errors(lambda rows: layer(rows).mean(1), inputs, 0)

    assert sharings(loss_after(layer, closures, 5)[1]) == {"common"}


@pytest.mark.parametrize("is_indexed", [True, False])
def test_a_head_that_is_read_at_one_token_trains(is_indexed):
    class Head(nn.Linear):
        def forward(self, tokens):
            scores = super().forward(tokens)
            return scores[torch.arange(32), -1] if is_indexed else scores.flip(1)[:, 0]

    model = Head(8, 2)
    assert remaining_share(model, disturbed(model), lambda: torch.randn(32, 12, 8), 40) < 0.05


def test_rows_that_are_never_read_do_not_count_as_rows():
    layer, labels = nn.Linear(8, 2), torch.randint(2, (32,))

    def closures():
        tokens = torch.randn(32, 24, 8)
        return lambda: F.cross_entropy(layer(tokens)[:, -1], labels, reduction="none")

    assert sharings(loss_after(layer, closures, 5)[1]) == {"common"}


@pytest.mark.parametrize("seed", [0, 4])
def test_a_finite_difference_of_the_network_trains(seed):
    # The solution of u' = u with u(0) = 1.
    torch.manual_seed(seed)
    network, width = mlp(1, 32, 1), 1e-2

    def u(times):
        return 1 + times * network(times)

    def closures():
        t = torch.rand(32, 1)
        return lambda: ((u(t + width) - u(t - width)) / (2 * width) - u(t)).square()[:, 0]

    train(LayerwiseSLBA(network, seed=seed), closures, 60)
    grid = torch.linspace(0, 1, 50)[:, None]
    assert (u(grid) - grid.exp()).abs().max() < 0.1


POOLS = {
    "index_add": lambda rows, bags: torch.zeros(32, 2).index_add(0, bags, rows),
    "scatter_reduce": lambda rows, bags: torch.zeros(32, 2).scatter_reduce(
        0, bags[:, None].expand_as(rows), rows, "mean", include_self=False
    ),
    "split": lambda rows, bags: torch.stack(
        [b.sum(0) for b in rows.split(bags.bincount().tolist())]
    ),
}


@pytest.mark.parametrize("name", POOLS)
def test_bags_of_unequal_size_train(name):
    model = mlp(4, 8, 2)
    teacher = disturbed(model)

    def closures():
        bags = torch.arange(32).repeat_interleave(torch.randint(3, 9, (32,)))
        rows = torch.randn(len(bags), 4)
        targets = POOLS[name](teacher(rows), bags)
        return squared_errors(lambda rows: POOLS[name](model(rows), bags), rows, targets)

    share, optimizer = loss_after(model, closures, 30)
    assert share < 0.3 and reads_mean_only(optimizer) == {False}


@pytest.mark.parametrize("at_padding", [1.0, -1e4])
def test_an_inner_mask_that_is_zero_at_real_tokens_hides_none(at_padding):
    class Inner(nn.Linear):
        def forward(self, tokens, attention_mask):
            return (super().forward(tokens) * (attention_mask == 0)[..., None]).mean(1)

    class Outer(nn.Module):
        def __init__(self):
            super().__init__()
            self.inner = Inner(4, 2)

        def forward(self, tokens):
            is_padding = torch.arange(6) >= 4 + torch.arange(len(tokens))[:, None] % 3
            return self.inner(tokens, attention_mask=at_padding * is_padding)

    model = Outer()
    assert remaining_share(model, disturbed(model), lambda: torch.randn(32, 6, 4), 30) < 0.1


@pytest.mark.filterwarnings("ignore:A dither of one example")
def test_a_first_batch_of_two_does_not_decide_the_rows_for_good():
    blocks = [nn.Sequential(nn.Linear(n, 32), nn.BatchNorm1d(32), nn.ReLU()) for n in (4, 32)]
    model = nn.Sequential(*blocks, nn.Linear(32, 2))
    first_verdicts = set()
    for seed in range(6):
        optimizer = LayerwiseSLBA(model, seed=seed)
        optimizer.step(squared_errors(model, torch.randn(2, 4), torch.randn(2, 2)))
        first_verdicts.update(reads_mean_only(optimizer))
        optimizer.step(squared_errors(model, torch.randn(64, 4), 1))
        assert reads_mean_only(optimizer) == {False}
    assert True in first_verdicts


@pytest.mark.filterwarnings("ignore:.*torch.jit")
def test_a_scripted_body_trains_once_its_head_has_left_zero():
    model = nn.Sequential(torch.jit.script(nn.Linear(4, 8)), nn.Linear(8, 2))
    nn.init.zeros_(model[1].weight)
    start = model[0].weight.detach().clone()
    train(LayerwiseSLBA(model, seed=0), lambda: squared_errors(model, torch.randn(32, 4), 1), 3)
    assert not torch.equal(model[0].weight, start)


@pytest.mark.filterwarnings("ignore:A dither of one example")
def test_rows_in_no_known_order_descend_at_a_constant_rate():
    model, held_out = (
        nn.Sequential(nn.Linear(8, 32), nn.ReLU(), nn.Linear(32, 4)),
        torch.randn(300, 8),
    )

    def losses(inputs):
        sorting = F.one_hot(inputs[:, 0].argsort()).float()
        logits = sorting.T @ model(sorting @ inputs)
        return F.cross_entropy(logits, inputs[:, 1:5].argmax(1), reduction="none")

    optimizer, before = LayerwiseSLBA(model, seed=0), losses(held_out).mean()
    for inputs in torch.randn(60, 32, 8):
        optimizer.step(lambda inputs=inputs: losses(inputs))
    assert reads_mean_only(optimizer) == {True}
    assert losses(held_out).mean() < before
