"""Batches in which only a few rows have an error, as in a classifier."""

import pytest
import torch
from guided.guided_cases import LENGTH, USED, WIDTH, Case, Residual, token_losses
from layerwise.layerwise_cases import saved
from torch.nn import functional as F

from torch_slba import LayerwiseSLBA
from torch_slba.layerwise.length.evidence import Evidence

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


def bounds(*batches):
    """On the trials' sign, after batches whose rows have these errors."""
    evidence = Evidence()
    for step, errors in enumerate(batches):
        sums = [len(errors), sum(errors), sum(error**2 for error in errors)]
        evidence = evidence.updated(sums, step, step, step)
    return evidence.bounds


def test_only_a_few_rows_that_are_all_wrong_overrule_the_trials():
    assert bounds([3] * 4)[0] > 10 * bounds([3] + [0] * 15)[0]
    assert bounds([3] * 200) == (0, 1)


def test_a_rare_error_gets_a_short_step_however_sure_the_trials_are():
    assert bounds([3] + [0] * 15)[1] < 0.2 < bounds([3] * 4)[1] < bounds([3] * 16)[1] == 1
    assert bounds(*5 * ([0], [0], [0], [0], [0], [0], [0], [2]))[1] < 0.2 < bounds([2], [3])[1]


@pytest.mark.parametrize("pools", [False, True])
def test_a_text_is_one_row(pools):
    assert saved(first_token(3, pools).train(1, guided=True), "guide", "evidence", "rows") == 3


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize("examples", [1, 2])
def test_many_classes_are_learnt_from_the_smallest_batches(examples, seed):
    torch.manual_seed(seed)
    case = first_token(examples)
    before = case.held_out()
    case.train(40, guided=True, seed=seed)
    assert case.held_out() < 0.7 * before


def test_a_small_batch_that_repeats_is_learnt_by_heart():
    case, tokens = first_token(4), torch.arange(4)[:, None].expand(-1, LENGTH)
    optimizer = LayerwiseSLBA(case.model, guided=True, seed=0)
    for _ in range(40):
        loss = optimizer.step(lambda: case.losses(tokens))
    assert loss < 0.05


def test_steps_on_single_texts_shrink_unless_later_batches_agree_with_them():
    def most_trust(slopes):
        evidence = Evidence(rows=200, is_alone=True)
        for slope in slopes:
            evidence = evidence.with_slope(slope)
        return evidence.bounds[1]

    assert most_trust([1] * 8) == most_trust([1] * 1000) == 1
    assert most_trust([1, -1] * 500) < most_trust([1, -1] * 20) / 3 < 0.02
    assert most_trust([-1] * 8) < 0.01


def test_a_model_at_its_best_stays_there_on_single_texts():
    # The labels are random, and the head's outputs are near zero.
    model = Residual(classes=4)
    model.head.requires_grad_(False).bias.zero_()
    model.head.weight.mul_(0.1)
    case = Case(model, lambda x: -model(x).log_softmax(2).mean(2))
    before, optimizer = case.held_out(), LayerwiseSLBA(model, guided=True, seed=0)
    for tokens, labels in torch.randint(USED, (40, 2, 1, LENGTH)):
        optimizer.step(lambda x=tokens, y=labels % 4: token_losses(model(x), y))
    assert case.held_out() < 1.01 * before
