"""Parameters of which not every entry is free, and manifolds with parameters of their own."""

import copy

import geoopt
import pytest
import torch
from optimizers.toy import same, train, train_to
from torch import nn
from torch.nn.utils.parametrizations import orthogonal

from torch_slba import LayerwiseSLBA

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


@pytest.mark.parametrize(
    ("shape", "options"),
    [
        ((5, 3), {}),
        ((3, 5), {"use_trivialization": False}),
        ((3, 3), {"orthogonal_map": "householder"}),
        ((5, 3), {"orthogonal_map": "cayley"}),
    ],
    ids=str,
)
def test_torchs_orthogonal_parametrization_trains(any_optimizer, shape, options):
    layer = orthogonal(nn.Linear(*shape, bias=False), **options)
    teacher, inputs = copy.deepcopy(layer), torch.randn(32, shape[0])
    with torch.no_grad():
        teacher.parametrizations.weight.original += 0.3 * (1 - torch.eye(*shape).T)
        targets = teacher(inputs)
    optimizer = any_optimizer(layer, weight_decay=1e-3)
    assert train_to(0.7, optimizer, any_optimizer.closure(lambda: layer(inputs) - targets), 120)
    torch.testing.assert_close(torch.linalg.svdvals(layer.weight), torch.ones(3))


def test_an_orthogonal_layer_survives_a_step_that_leaves_it_out(make):
    first, second = (orthogonal(nn.Linear(5, 3)) for _ in range(2))
    optimizer = make([*first.parameters(), *second.parameters()])
    optimizer.step(lambda: (first.weight + second.weight).sum())
    optimizer.step(lambda: first.weight.sum())
    torch.testing.assert_close(torch.linalg.svdvals(second.weight), torch.ones(3))


def test_only_the_rows_that_are_looked_up_move(any_optimizer):
    table, rows = nn.Embedding(8, 3, padding_idx=0), torch.tensor([[0, 1], [2, 5], [5, 0], [1, 1]])
    before = table.weight.detach().clone()
    train(any_optimizer(table), any_optimizer.closure(lambda: table(rows) - 1), 3)
    assert (table.weight != before).any(1).nonzero().flatten().tolist() == [1, 2, 5]


def test_only_the_rows_in_a_bag_move(make):
    table = nn.EmbeddingBag(8, 3, padding_idx=0)
    before = table.weight.detach().clone()
    make(table.parameters()).step(lambda: table(torch.tensor([[0, 1], [2, 5]])).sum())
    assert (table.weight != before).any(1).nonzero().flatten().tolist() == [1, 2, 5]


def test_the_padding_row_stays_under_decay_and_noise_and_the_others_move(make):
    table = nn.Embedding(8, 3, padding_idx=0)
    for settings in ({"weight_decay": 0.1}, {"kappa": 10.0}):
        before = table.weight.detach().clone()
        train(make(table.parameters(), **settings), lambda: table(torch.arange(2)).sum(), 2)
        assert (table.weight != before).any(1).tolist() == [False] + 7 * [True]


def test_a_table_that_is_also_the_output_layer_moves_whole(make):
    model = nn.Sequential(nn.Embedding(6, 3, padding_idx=0), nn.Linear(3, 6, bias=False))
    model[1].weight, before = model[0].weight, model[0].weight.detach().clone()
    make(model.parameters()).step(lambda: model(torch.tensor([1, 2])).logsumexp(1).sum())
    assert (model[0].weight != before).all()


def test_a_table_that_the_loss_reads_directly_moves_whole(make):
    table = nn.Embedding(6, 3)
    before = table.weight.detach().clone()
    optimizer = make(table.parameters())
    train(optimizer, lambda: (table(torch.tensor([1, 2])) @ table.weight.T).logsumexp(1).sum(), 2)
    assert (table.weight != before).all()


def test_a_subclass_that_shifts_its_rows_trains_them(make):
    class Shifted(nn.Embedding):
        def forward(self, rows):
            return super().forward(rows + 2)

    table = Shifted(6, 3)
    before = table.weight.detach().clone()
    make(table.parameters()).step(lambda: table(torch.tensor([1])).sum())
    assert (table.weight != before)[3].all()


def test_an_embedding_costs_no_evaluation_and_resumes_exactly(make):
    table, plain = nn.Embedding(6, 3), nn.Parameter(torch.zeros(6, 3))
    optimizer, reference = make(table.parameters()), make([plain])
    train(optimizer, lambda: table(torch.tensor([1])).sum(), 2)
    resumed = make(table.parameters(), seed=3)
    resumed.load_state_dict(optimizer.state_dict())
    before = table.weight.detach().clone()
    resumed.step(lambda: table(torch.tensor([4])).sum())
    train(reference, plain.sum, 3)
    assert resumed.evaluations == reference.evaluations
    assert (table.weight != before).any(1).nonzero().tolist() == [[4]]


def test_unused_rows_on_a_manifold_stay_too(make):
    table, ball = nn.Embedding(6, 3), geoopt.PoincareBall()
    table.weight = geoopt.ManifoldParameter(0.1 * torch.randn(6, 3), manifold=ball)
    before = table.weight.detach().clone()
    train(make(table.parameters()), lambda: ball.dist0(table(torch.tensor([1]))).sum(), 3)
    assert (table.weight != before).any(1).nonzero().tolist() == [[1]]


@pytest.mark.parametrize("order", [1, -1])
def test_points_follow_a_learned_curvature(any_optimizer, order):
    manifold = geoopt.Lorentz(learnable=True)
    start = manifold.projx(0.5 * torch.randn(8, 3)).detach()
    points, k = geoopt.ManifoldParameter(start, manifold=manifold), manifold.k.detach().clone()
    model = nn.Module()
    model.manifold, model.points = manifold, points

    optimizer = any_optimizer(model, [points, manifold.k][::order])

    def check():
        assert (manifold.projx(points.detach()) - points).abs().max() < 2e-6

    def errors():
        # LayerwiseSLBA varies the curvature with the points held, as a partial derivative does.
        if not isinstance(optimizer, LayerwiseSLBA):
            check()
        return manifold.dist(points[:4], points[4:], keepdim=True) - 2

    for _ in range(10):
        optimizer.step(any_optimizer.closure(errors))
        check()
    assert not same(manifold.k.detach(), k)
