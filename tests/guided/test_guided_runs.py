"""The guided step through a resume, in half precision, in pieces, and on two ranks."""

import io
from copy import deepcopy

import pytest
import torch
import torch.distributed as dist
from guided.guided_cases import (
    LENGTH,
    USED,
    Case,
    are_equal,
    causal,
    first_token_classifier,
    llama,
    residual,
    rotated_with_head,
    weights_of,
)
from layerwise.layerwise_cases import cosine
from processes import run_on_two_ranks

from torch_slba import LayerwiseSLBA
from torch_slba.layerwise.runners.eager import stream_trace


def batches(steps, examples=8):
    generator = torch.Generator().manual_seed(2)
    return torch.randint(USED, (steps, examples, LENGTH), generator=generator)


def run(optimizer, losses, tokens):
    for batch in tokens:
        optimizer.step(lambda batch=batch: losses(batch))


@pytest.mark.parametrize("kind", [causal, first_token_classifier, rotated_with_head])
@pytest.mark.parametrize("pause", [1, 7])
def test_a_resumed_run_has_the_same_bits(kind, pause):
    case, copy, tokens, file = kind(), kind(), batches(10), io.BytesIO()
    optimizer, resumed = LayerwiseSLBA(case.model, guided=True), LayerwiseSLBA(copy.model)
    run(optimizer, case.losses, tokens[:pause])
    torch.save([case.model.state_dict(), optimizer.state_dict()], file)
    run(optimizer, case.losses, tokens[pause:])
    file.seek(0)
    for each, saved in zip((copy.model, resumed), torch.load(file, weights_only=True), strict=True):
        each.load_state_dict(saved)
    run(resumed, copy.losses, tokens[pause:])
    assert are_equal(weights_of(case.model), weights_of(copy.model))
    assert (resumed.evaluations, resumed.replays) == (optimizer.evaluations, optimizer.replays)


def test_a_run_of_the_plain_dither_finds_the_guide_when_it_is_resumed():
    case = causal()
    optimizer = LayerwiseSLBA(case.model)
    earlier = LayerwiseSLBA(case.model, guided=False)
    run(earlier, case.losses, batches(2))
    optimizer.load_state_dict(earlier.state_dict())
    optimizer.step(case.closure())
    assert optimizer.replays


def remaining(case):
    before = case.held_out()
    case.train(12, guided=True)
    return case.held_out() / before


@pytest.mark.parametrize("precision", ["bfloat16", "float16", "autocast"])
def test_half_precision_learns_nearly_as_well(precision):
    model = llama()
    half = deepcopy(model).to(
        torch.float32 if precision == "autocast" else getattr(torch, precision)
    )

    def losses(tokens):
        with torch.autocast("cpu", enabled=precision == "autocast"):
            return causal(half).losses(tokens)

    assert 1 - remaining(Case(half, losses)) > 0.8 * (1 - remaining(causal(model))) > 0


def guided_change(losses_of, tokens):
    """Of the last writer, which the dither leaves alone."""
    torch.manual_seed(0)
    case = residual()
    writers = [block[2].weight for block in case.model.blocks]
    before = writers[-1].detach().clone()
    run(LayerwiseSLBA(case.model, writers, seed=0, guided=True), losses_of(case), tokens)
    return writers[-1].detach() - before


def test_a_batch_in_pieces_moves_as_the_whole():
    whole = guided_change(lambda case: case.losses, batches(5))
    pieces = guided_change(
        lambda case: lambda batch: torch.cat([*map(case.losses, batch.split(3))]), batches(5)
    )
    assert (pieces - whole).norm() < 0.02 * whole.norm()


def test_inputs_that_do_not_fit_are_gathered_in_another_pass(monkeypatch):
    whole = guided_change(lambda case: case.losses, batches(5))
    monkeypatch.setattr(stream_trace, "_FREE_BYTES", 0)
    assert torch.equal(guided_change(lambda case: case.losses, batches(5)), whole)


def test_a_step_that_raises_in_a_replay_changes_nothing():
    case, calls = residual(), []
    optimizer = case.train(3, guided=True)
    optimizer.param_groups[0]["lr"] = 0.3
    before, closure = weights_of(case.model), case.closure()

    def failing():
        calls.append(None)
        if len(calls) == 4:
            raise OSError("the judge is down")
        return closure()

    with pytest.raises(OSError, match="the judge is down"):
        optimizer.step(failing)
    assert are_equal(before, weights_of(case.model))
    assert optimizer.steps == 3


def test_a_batch_without_labels_moves_nothing():
    case = causal()
    optimizer = LayerwiseSLBA(case.model, guided=True)
    run(optimizer, case.losses, batches(3))
    before = weights_of(case.model)
    run(optimizer, lambda batch: 0 * case.losses(batch), batches(1))
    assert are_equal(before, weights_of(case.model))


def run_on_each_rank(folder):
    rank = dist.get_rank()
    # The ranks' batches differ in size, so they need different numbers of replays.
    own = slice(0, 3) if rank else slice(3, 8)
    change = guided_change(lambda case: case.losses, batches(4)[:, own])
    torch.manual_seed(0)
    result = {"weights": [], "remaining": []}
    for case in (causal(), rotated_with_head()):
        before = case.held_out()
        run(LayerwiseSLBA(case.model, guided=True), case.losses, batches(12)[:, own])
        result["weights"] += weights_of(case.model)
        result["remaining"].append(case.held_out() / before)
    torch.save(result | {"change": change}, folder / f"{rank}.pt")


def test_two_ranks_agree_and_move_like_one(tmp_path):
    run_on_two_ranks(run_on_each_rank, tmp_path)
    first, second = (torch.load(tmp_path / f"{rank}.pt") for rank in (0, 1))
    assert are_equal(first["weights"], second["weights"])
    assert max(first["remaining"]) < 0.7
    assert cosine(first["change"], guided_change(lambda case: case.losses, batches(4))) > 0.95
