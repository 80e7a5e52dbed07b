"""Small forms of geoopt's best-known models train on the defaults."""

import geoopt
import pytest
from layerwise.layerwise_cases import train
from orthogonal_rnn import TOKENS, CopyTask, OrthogonalRNN
from poincare_tree import TreeEmbedding, draw_batch

from torch_slba import LayerwiseSLBA

# A healthy run gets no warning of a stall, a climb, slow parameters or a missing guide.
pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


@pytest.mark.parametrize(("manifold", "width"), [(geoopt.PoincareBall, 5), (geoopt.Lorentz, 6)])
def test_a_tree_unfolds_from_the_usual_small_start(manifold, width):
    model = TreeEmbedding(manifold().double(), width)
    optimizer = LayerwiseSLBA(model, seed=0)
    for _ in range(60):
        rows = draw_batch()
        optimizer.step(lambda rows=rows: model(rows))
    # Chance is ln 11 = 2.4.
    assert model(draw_batch()).mean() < 1.6
    assert model.manifold.check_point_on_manifold(model.points)


def test_an_orthogonal_recurrence_with_modrelu_learns_to_copy():
    task, model = CopyTask(symbols=2, delay=5), OrthogonalRNN(TOKENS, 24, TOKENS)

    def closures():
        batch = task.draw(64)
        return lambda: task.losses(model, *batch)

    optimizer = LayerwiseSLBA(model, seed=0)
    train(optimizer, closures, 100)
    assert task.recall(model, *task.draw(500)) > 0.8
    assert "There is no guided step" in optimizer.summary()
