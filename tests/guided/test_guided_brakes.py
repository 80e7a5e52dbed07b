"""What each brake does to the move that is written."""

from copy import deepcopy

import pytest
import torch
from guided.guided_cases import (
    LENGTH,
    USED,
    Residual,
    answers,
    are_equal,
    residual,
    rotated_with_head,
    token_losses,
    weights_of,
)
from layerwise.layerwise_cases import saved
from torch import nn

from torch_slba import LayerwiseSLBA


def settled(case, steps=9):
    """Its next step makes no trial of the writers."""
    for block in case.model.blocks:
        block[0].requires_grad_(False)
    optimizer = LayerwiseSLBA(case.model, guided=True, seed=0)
    for _ in range(steps):
        optimizer.step(case.closure())
    return optimizer


def next_move(optimizer, losses, name="blocks.2.2.weight"):
    """Of a copy of the optimizer and its model."""
    optimizer, tokens = deepcopy(optimizer), torch.arange(8 * LENGTH).view(8, -1) % USED
    before = optimizer.model.get_parameter(name).detach().clone()
    optimizer.step(lambda: losses(optimizer.model(tokens), answers(tokens)))
    return float((optimizer.model.get_parameter(name).detach() - before).norm())


def test_a_spike_moves_the_weights_no_further_than_a_smaller_one():
    optimizer = settled(residual())
    moves = [
        next_move(optimizer, lambda *given, weight=weight: weight * token_losses(*given))
        for weight in (0.5, 1, 1e4, 1e6)
    ]
    assert moves[1] == pytest.approx(2 * moves[0], rel=0.01)
    assert moves[3] == pytest.approx(moves[2], rel=0.01)


def test_a_head_that_doubles_between_two_trials_halves_the_writers_move():
    def same_slopes(outputs, labels):
        return outputs[..., 0] * (labels % 3 - 1) / 10

    case = residual(Residual(classes=1), lambda outputs, labels: (outputs[..., 0] - labels) ** 2)
    optimizer = settled(case)
    case.model.head.weight.data *= 2
    before = next_move(optimizer, same_slopes)
    case.model.head.weight.data *= 2
    assert 2 * next_move(optimizer, same_slopes) == pytest.approx(before, rel=0.01)


def test_only_an_untied_head_over_rotations_has_a_rate_of_its_own():
    def replays_of_a_step(case):
        optimizer = settled(case)
        before = optimizer.replays
        optimizer.step(case.closure())
        return optimizer.replays - before

    tied = rotated_with_head()
    tied.model.table.weight = tied.model.head.weight
    free, *others = map(replays_of_a_step, (rotated_with_head(), tied, residual()))
    assert others == [free - 2, free - 2]


def opposed(logits, labels):
    # Neighbouring examples fall into different halves of the batch.
    targets = (1 + torch.rand(()) / 100) * (-1) ** torch.arange(len(labels))
    return (logits[..., 0] - 10 * targets[:, None]).square()


@pytest.mark.parametrize("kind", [residual, rotated_with_head])
@pytest.mark.parametrize("inputs_repeat", [False, True])
def test_moves_that_help_no_other_example_stop_and_say_so(kind, inputs_repeat):
    case, tokens = kind(), torch.randint(USED, (8, LENGTH))
    case.model.head = nn.Linear(case.model.head.in_features, 1)
    case = residual(case.model, opposed)
    if inputs_repeat:
        case = case._replace(losses=lambda _, own=case.losses: own(tokens))
    with pytest.warns(RuntimeWarning, match="The guided step has stopped"):
        optimizer = settled(case, 16)
    before = weights_of(case.model)
    optimizer.step(case.closure())
    assert are_equal(before, weights_of(case.model))


def test_a_batch_that_repeats_is_learnt_by_heart_and_a_new_one_is_held_out_again():
    model = Residual(classes=200)
    model.table = nn.Embedding(200, model.head.in_features).requires_grad_(False)
    optimizer = LayerwiseSLBA(model, guided=True, seed=0)
    # No example tells anything of the other.
    tokens, labels = torch.randperm(200)[:80].view(2, 4, 10)
    for _ in range(40):
        loss = optimizer.step(lambda: token_losses(model(tokens), labels))
    assert loss < 0.05
    assert saved(optimizer, "guide", "evidence", "is_fixed")
    optimizer.step(lambda: token_losses(model(tokens.flip(0)), labels))
    assert not saved(optimizer, "guide", "evidence", "is_fixed")


def test_a_few_steps_on_each_batch_all_move():
    case = residual()
    optimizer = settled(case, 2)
    for closure in (case.closure(), case.closure()):
        for _ in range(4):
            optimizer.step(closure)
            assert optimizer.report().move > 0


def test_beside_a_guide_the_rare_dither_moves_less_than_it_would_alone():
    moves = []
    for guided in (True, False):
        torch.manual_seed(0)
        case = residual()
        readers = [block[0].weight for block in case.model.blocks]
        before, writers = readers[0].detach().clone(), [case.model.blocks[2][2].weight] * guided
        case.train(1, params=readers + writers, guided=guided)
        moves.append((readers[0] - before).norm())
    assert 0 < moves[0] < 0.7 * moves[1]
