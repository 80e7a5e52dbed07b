"""Each example's loss is put down to its own rows, however the model arranges them."""

import pytest
import torch
from layerwise.layerwise_cases import (
    cosine,
    disturbed,
    mlp,
    reads_mean_only,
    remaining_share,
    squared_errors,
    train,
)
from torch import nn

from torch_slba import LayerwiseSLBA

# The batch is as large as its texts are long.
SIZE = 16


class Arranged(nn.Module):
    def __init__(self, arrange):
        super().__init__()
        self.layer, self.arrange = nn.Linear(4, 4), arrange

    def forward(self, inputs):
        return self.arrange(self.layer, inputs)


def recurrent(layer, inputs):
    state = torch.zeros(SIZE, 4)
    for token in inputs[:, :5].unbind(1):
        state = layer(state + token).tanh_()
    return state


def texts():
    return torch.randn(SIZE, SIZE, 4) / 2 + torch.randn(SIZE, 1, 4)


ARRANGEMENTS = {
    "batch_first": lambda layer, x: layer(x).relu_(),
    "positions_first": lambda layer, x: layer(x.transpose(0, 1)).transpose(0, 1),
    "flattened": lambda layer, x: layer(x.flatten(0, 1)).view_as(x),
    "interleaved": lambda layer, x: (
        layer(x.transpose(0, 1).flatten(0, 1)).view_as(x).transpose(0, 1)
    ),
    "recurrent": recurrent,
    "with_prompts": lambda layer, x: layer(x[:, 0]) @ layer(torch.eye(4).repeat(SIZE // 4, 1)).T,
}


@pytest.mark.parametrize("name", ARRANGEMENTS)
def test_the_order_is_measured_and_kept_and_the_model_trains(name):
    model = Arranged(ARRANGEMENTS[name])
    assert remaining_share(model, disturbed(model), texts) < 0.25
    optimizer = LayerwiseSLBA(model, seed=1)
    optimizer.step(squared_errors(model, texts(), -1))
    assert reads_mean_only(optimizer) == {False}
    # The second step tries again the calls that showed no order.
    optimizer.step(squared_errors(model, texts(), -1))
    spent = optimizer.evaluations
    optimizer.step(squared_errors(model, texts(), -1))
    assert optimizer.evaluations == spent + 9


def test_layers_of_one_shape_may_differ_in_order():
    model = nn.Sequential(*(Arranged(ARRANGEMENTS[n]) for n in ("batch_first", "positions_first")))
    optimizer = LayerwiseSLBA(model)
    optimizer.step(squared_errors(model, texts(), 1))
    assert reads_mean_only(optimizer) == {False}
    assert remaining_share(model, disturbed(model), texts) < 0.25


def test_batch_norm_couples_the_examples_and_they_are_still_told_apart():
    model = nn.Sequential(
        nn.Linear(4, 8), nn.BatchNorm1d(8), nn.ReLU(inplace=True), nn.Linear(8, 2)
    )
    optimizer = LayerwiseSLBA(model)
    optimizer.step(squared_errors(model, torch.randn(32, 4), 1))
    assert reads_mean_only(optimizer) == {False}
    assert model[1].num_batches_tracked == 1


def test_experts_that_get_some_of_the_rows_train():
    def routed(layer, inputs):
        outputs, chosen = inputs.clone(), inputs[:, 0] > 0
        outputs[chosen] = layer(inputs[chosen])
        return outputs

    model = Arranged(routed)
    assert remaining_share(model, disturbed(model), lambda: torch.randn(SIZE, 4)) < 0.25


@pytest.mark.parametrize("name", ["batch_first", "flattened"])
def test_pairs_that_share_one_pass_and_one_loss_train(name):
    class Preference(Arranged):
        def score(self, inputs):
            return torch.sub(*self(torch.cat(inputs.unbind(1))).mean(1).chunk(2))

    model = Preference(ARRANGEMENTS[name])
    teacher, optimizer = disturbed(model), LayerwiseSLBA(model, seed=0)

    def closures():
        pairs = torch.randn(SIZE, 2, 5, 4) / 2 + torch.randn(SIZE, 2, 1, 4)
        return squared_errors(model.score, pairs, teacher.score(pairs))

    held_out = closures()
    before = held_out().mean()
    train(optimizer, closures, 60)
    assert reads_mean_only(optimizer) == {False}
    assert held_out().mean() < 0.2 * before


def test_a_model_under_vmap_trains():
    model, inputs = mlp(4, 2), torch.randn(8, 4)
    closure, optimizer = squared_errors(torch.vmap(model), inputs, 1), LayerwiseSLBA(model, seed=0)
    losses = [optimizer.step(closure) for _ in range(20)]
    assert losses[-1] < 0.3 * losses[0]


def test_losses_in_another_order_warn():
    model, inputs = mlp(4, 2), torch.randn(32, 4)
    with pytest.warns(RuntimeWarning, match="in the order of the batch"):
        LayerwiseSLBA(model).step(lambda: squared_errors(model, inputs, 1)().flip(0))


def test_uneven_micro_batches_make_the_move_of_one_batch():
    inputs, moves = torch.randn(16, 4, dtype=torch.float64), []
    for sizes in ([16], [7, 8, 1]):
        torch.manual_seed(1)
        model = mlp(4, 6, 2, dtype=torch.float64)
        before, parts = model[0].weight.clone(), inputs.split(sizes)
        closures = [squared_errors(model, part, 1) for part in parts]
        LayerwiseSLBA(model, seed=0).step(lambda c=closures: torch.cat([each() for each in c]))
        moves.append((model[0].weight - before).detach())
    assert cosine(*moves) > 0.9999


def test_what_padding_holds_has_no_effect():
    class Pooled(nn.Linear):
        def forward(self, inputs, attention_mask):
            return super().forward(inputs).where(attention_mask[..., None], 0).sum(1)

    inputs, mask, weights = texts(), torch.arange(SIZE) < torch.randint(1, 9, (SIZE, 1)), []
    for size in (0, 100):
        torch.manual_seed(1)
        model = Pooled(4, 2)
        # Inputs that the weight cannot see change nothing but the whitening and the pooling.
        unseen = torch.linalg.svd(model.weight.detach()).Vh[-1] * size
        padded = inputs.where(mask[..., None], unseen)
        LayerwiseSLBA(model, seed=0).step(
            lambda m=model, x=padded: m(x, attention_mask=mask).square()
        )
        weights.append(model.weight.detach())
    torch.testing.assert_close(*weights, atol=1e-3, rtol=0)


def test_large_calls_in_chunks_equal_whole_ones(monkeypatch):
    images, weights = torch.randn(6, 2, 5, 5, dtype=torch.float64), []
    for entries in (2**18, 40):
        for module in (
            "numerics.rows",
            "estimators.dither.inputs",
            "estimators.dither.signs",
            "moves.flat",
        ):
            monkeypatch.setattr(f"torch_slba.layerwise.{module}.CHUNK_ENTRIES", entries)
        torch.manual_seed(1)
        model = nn.Sequential(nn.Conv2d(2, 4, 3), nn.Flatten(2), nn.Linear(9, 12)).double()
        LayerwiseSLBA(model, seed=0).step(squared_errors(model, images, 1))
        weights.append(model.state_dict())
    torch.testing.assert_close(*weights)


def test_a_default_dtype_of_float64_trains(request):
    request.addfinalizer(lambda: torch.set_default_dtype(torch.float32))
    torch.set_default_dtype(torch.float64)
    model = Arranged(ARRANGEMENTS["batch_first"])
    assert remaining_share(model, disturbed(model), texts) < 0.25
