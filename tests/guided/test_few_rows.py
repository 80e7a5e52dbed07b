"""Batches in which only a few rows have an error, as in a classifier."""

import pytest
import torch
from guided.guided_cases import LENGTH, USED, WIDTH, Case, Residual
from torch.nn import functional as F
from torch_slba.layerwise.guided.evidence import Evidence

from torch_slba import LayerwiseSLBA

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


class Classifier(Residual):
    """Its tokens share most of their features, as a pretrained model's first tokens do."""

    def __init__(self, pools):
        super().__init__(classes=USED)
        self.pools = pools
        self.table.weight.mul_(0.3).add_(torch.randn(WIDTH))

    def forward(self, tokens):
        stream = self.table(tokens)
        for block in self.blocks:
            stream = stream + block(stream)
        return self.head(stream.mean(1) if self.pools else stream[:, 0])


def first_token(examples, pools=False):
    model = Classifier(pools)

    def losses(tokens):
        return F.cross_entropy(model(tokens), tokens[:, 0], reduction="none")

    return Case(model, losses, examples)


@pytest.mark.parametrize(
    ("errors", "bounds"),
    [
        ([3], (0, 1)),
        ([3] * 4, (0.5, 0.5)),
        ([3] * 16, (0.5, 1)),
        ([3] + [0] * 15, (1 / 32, 1 / 8)),
        ([1, 3] * 16, (0.4, 1)),
        ([1, 3] * 100, (0, 1)),
    ],
)
def test_the_bounds_on_the_sign_follow_the_rows_and_their_evenness(errors, bounds):
    sums = [len(errors), sum(errors), sum(error**2 for error in errors)]
    assert Evidence().updated(sums, 0).bounds == pytest.approx(bounds)


def test_single_rows_show_their_evenness_over_several_steps():
    evidence = Evidence()
    for step, error in enumerate([0.0, 0.0, 2.0, 0.0]):
        evidence = evidence.updated([1, error, error**2], step)
    assert evidence.bounds == pytest.approx((0, 1 / 4))


@pytest.mark.parametrize("pools", [False, True])
def test_a_text_is_one_row(pools):
    assert first_token(3, pools).train(1, guided=True)._run.guide.evidence.rows == 3


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize("examples", [1, 2])
def test_many_classes_are_learnt_from_the_smallest_batches(examples, seed):
    torch.manual_seed(seed)
    case = first_token(examples)
    before = case.held_out()
    case.train(40, guided=True, seed=seed)
    assert case.held_out() < 0.7 * before


def test_a_small_batch_that_repeats_is_noticed_and_learnt_by_heart():
    case, tokens = first_token(4), torch.arange(4)[:, None].expand(-1, LENGTH)
    optimizer = LayerwiseSLBA(case.model, guided=True, seed=0)
    for _ in range(40):
        loss = optimizer.step(lambda: case.losses(tokens))
    assert optimizer._run.guide.repetition.is_known
    assert loss < 0.05
