"""Mistakes, failures, saving, and the defaults on awkward problems."""

import io
import pickle
import signal
from copy import deepcopy

import pytest
import torch
from layerwise.layerwise_cases import (
    disturbed,
    mixed_model,
    mlp,
    remaining_share,
    squared_errors,
    train,
)
from processes import run_on_two_ranks
from torch import nn
from torch.nn import functional as F

from torch_slba import AdaptiveSLBA, LayerwiseSLBA
from torch_slba.layerwise.moves.writing import Writer


def token_losses(model, examples=8):
    tokens = torch.randint(9, (examples, 5))
    return lambda: F.cross_entropy(model(tokens).mT, tokens, reduction="none")


def assert_same(first, second):
    torch.testing.assert_close(first, second, rtol=0, atol=0)


def test_step_returns_the_mean_loss_and_builds_no_graph():
    model = mixed_model().eval()
    closure = token_losses(model)
    expected, modes = closure().mean().detach(), []
    loss = LayerwiseSLBA(model).step(lambda: modes.append(torch.is_grad_enabled()) or closure())
    torch.testing.assert_close(loss, expected)
    assert not any(modes) and all(parameter.grad is None for parameter in model.parameters())


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (torch.mean, 'scalar.*reduction="none"'),
        (lambda losses: losses.mean().reshape(1), "does not match the batch"),
        (lambda losses: losses[:3], "does not match the batch"),
        (torch.flatten, r"view\(len\(labels\), -1\)"),
        (lambda losses: losses[:0], "no losses"),
    ],
)
def test_losses_of_the_wrong_shape_are_refused_with_the_cure(spoil, message):
    model = mixed_model()
    closure, before = token_losses(model), deepcopy(model.state_dict())
    with pytest.raises(ValueError, match=message):
        LayerwiseSLBA(model).step(lambda: spoil(closure()))
    assert_same(model.state_dict(), before)


def test_bad_arguments_are_refused():
    model = mlp(2, 2)
    with pytest.raises(TypeError, match=r"LayerwiseSLBA\(model\)"):
        LayerwiseSLBA(model.parameters())
    with pytest.raises(ValueError, match="probes"):
        LayerwiseSLBA(model, probes=1)
    with pytest.raises(ValueError, match="distributed"):
        LayerwiseSLBA(model, distributed="probes")
    with pytest.raises(ValueError, match="AdaptiveSLBA"):
        LayerwiseSLBA(model).load_state_dict(AdaptiveSLBA(model.parameters()).state_dict())
    with pytest.raises(ValueError, match="No parameter is trainable"):
        LayerwiseSLBA(model.requires_grad_(False))


@pytest.mark.parametrize("failure", [KeyboardInterrupt, RuntimeError, None])
@pytest.mark.parametrize("call", [1, 4, 9])
def test_a_failure_inside_the_model_leaves_it_whole_and_without_hooks(failure, call):
    model = mixed_model()
    optimizer = LayerwiseSLBA(model)
    # The first steps make more calls, which measure the model's layout.
    for _ in range(2):
        optimizer.step(token_losses(model))
    before, calls = deepcopy(model.state_dict()), []

    def fail(module, inputs, output):
        calls.append(None)
        if len(calls) == call and failure:
            raise failure
        return output * torch.nan if len(calls) == call else output

    with (
        model[3].register_forward_hook(fail),
        pytest.raises(failure) if failure else pytest.warns(RuntimeWarning, match="not finite"),
    ):
        optimizer.step(token_losses(model))
    assert_same(model.state_dict(), before)
    assert not any(each._forward_hooks or each._forward_pre_hooks for each in model.modules())
    assert not torch._C._len_torch_function_stack()
    assert optimizer.step(token_losses(model)).isfinite()


def test_ctrl_c_during_the_move_waits_for_its_end(monkeypatch, request):
    # A process in the background ignores the signal.
    handler = signal.signal(signal.SIGINT, signal.default_int_handler)
    request.addfinalizer(lambda: signal.signal(signal.SIGINT, handler))
    model = mlp(4, 4, 2)
    other, inputs, add = deepcopy(model), torch.randn(8, 4), Writer.add
    LayerwiseSLBA(other, seed=0).step(squared_errors(other, inputs, 1))
    monkeypatch.setattr(Writer, "add", lambda *a: signal.raise_signal(signal.SIGINT) or add(*a))
    optimizer = LayerwiseSLBA(model, seed=0)
    with pytest.raises(KeyboardInterrupt):
        optimizer.step(squared_errors(model, inputs, 1))
    assert_same(model.state_dict(), other.state_dict())
    assert optimizer.steps == 1


@pytest.mark.parametrize("how", ["state_dict", "pickle"])
@pytest.mark.parametrize("kappa", [float("inf"), 1e3])
def test_a_resumed_run_is_the_same_to_the_bit(how, kappa):
    def run(optimizer, steps):
        for step in steps:
            torch.manual_seed(step)
            optimizer.step(token_losses(optimizer.model))

    optimizer, file = LayerwiseSLBA(mixed_model(), kappa=kappa), io.BytesIO()
    run(optimizer, range(3))
    saved = (deepcopy(optimizer.model.state_dict()), optimizer.state_dict())
    pickled = pickle.dumps(optimizer)
    run(optimizer, range(3, 10))
    if how == "pickle":
        resumed = pickle.loads(pickled)
    else:
        torch.save(saved, file)
        weights, state = torch.load(io.BytesIO(file.getvalue()), weights_only=True)
        resumed = LayerwiseSLBA(mixed_model())
        resumed.model.load_state_dict(weights)
        resumed.load_state_dict(state)
    run(resumed, range(3, 10))
    assert_same(resumed.model.state_dict(), optimizer.model.state_dict())
    assert resumed.report() == optimizer.report()


def test_each_group_moves_by_its_own_rate():
    moves, inputs = [], torch.randn(8, 4, dtype=torch.float64)
    for rates in ((0.1, 0.2, 0.0), (0.3, 0.1, 0.0)):
        torch.manual_seed(1)
        model = mlp(4, 4, 4, 2, dtype=torch.float64)
        before = [layer.weight.clone() for layer in model[::2]]
        groups = [
            {"params": a.parameters(), "lr": b} for a, b in zip(model[::2], rates, strict=True)
        ]
        LayerwiseSLBA(model, groups, seed=0).step(squared_errors(model, inputs, 1))
        moves.append([a.weight - b for a, b in zip(model[::2], before, strict=True)])
    torch.testing.assert_close(moves[1][:2], [3 * moves[0][0], moves[0][1] / 2])
    assert not moves[0][2].any()


def test_the_scale_and_the_offset_of_the_loss_do_not_matter():
    weights, inputs = [], torch.randn(5, 16, 4, dtype=torch.float64)
    for scale, offset in ((1, 0), (1e-6, 0), (1e6, -1e8)):
        torch.manual_seed(1)
        model = mlp(4, 8, 2, dtype=torch.float64)
        optimizer = LayerwiseSLBA(model, seed=0)
        for batch in inputs:
            closure = squared_errors(model, batch, 1)
            optimizer.step(lambda c=closure, s=scale, o=offset: s * c() + o)
        weights.append(model.state_dict())
    torch.testing.assert_close(weights[1:], weights[:1] * 2, atol=1e-5, rtol=0)


def test_a_batch_of_one_trains():
    model = mlp(4, 8, 2)
    assert remaining_share(model, disturbed(model), lambda: torch.randn(1, 4), steps=150) < 0.4


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("is_stepped", [False, True])
def test_a_head_that_starts_at_zero_trains_even_on_its_error_count(is_stepped):
    model, teacher = nn.Linear(4, 3), nn.Linear(4, 3)
    nn.init.zeros_(model.weight), nn.init.zeros_(model.bias)

    def closures(size=32, is_stepped=is_stepped):
        inputs = torch.randn(size, 4)
        labels = teacher(inputs).argmax(1)
        if is_stepped:
            return lambda: model(inputs).argmax(1) != labels
        return lambda: F.cross_entropy(model(inputs), labels, reduction="none")

    train(LayerwiseSLBA(model, seed=0), closures, 80)
    assert closures(1000, True)().float().mean() < 0.15


def test_a_kink_does_not_shrink_the_radius_to_nothing():
    model, inputs = nn.Linear(4, 2), torch.randn(16, 4)
    with torch.no_grad():
        targets = model(inputs) + torch.tensor([0.0, 3.0])
    optimizer = LayerwiseSLBA(model, seed=0)
    # The first output starts on its kink, and the examples' losses differ by constants.
    for _ in range(60):
        optimizer.step(lambda: (model(inputs) - targets).abs().sum(1) + inputs[:, 0])
    assert optimizer.report().radius == 0.01
    assert (model(inputs) - targets)[:, 1].abs().mean() < 3


def test_a_wide_layer_seen_through_few_rows_is_not_wrecked_by_its_first_steps():
    model = nn.Sequential(nn.Linear(2048, 8))
    mixing = torch.randn(200, 2048)
    share = remaining_share(model, disturbed(model), lambda: torch.randn(8, 200) @ mixing, steps=8)
    assert share < 1


@pytest.mark.plain_calls
def test_autocast_inference_mode_and_a_compiled_model_train():
    model = mlp(4, 8, 2)
    teacher, compiled = disturbed(model), torch.compile(model, backend="eager")
    with torch.autocast("cpu", torch.bfloat16), torch.inference_mode():
        assert remaining_share(compiled, teacher, lambda: torch.randn(32, 4)) < 0.15


def test_two_ranks_with_uneven_batches_stay_equal_and_fail_together():
    run_on_two_ranks(run_on_each_rank)


def run_on_each_rank():
    rank = torch.distributed.get_rank()
    torch.manual_seed(rank)
    model = mixed_model().eval()
    optimizer, held_out = LayerwiseSLBA(model), token_losses(model, 64)
    before = held_out().mean()
    for step in range(12):
        closure = token_losses(model, (8, 1 if step % 2 else 5)[rank])
        optimizer.step(closure)
    assert held_out().mean() < before

    # The ranks' shares of a batch teach a layer what the whole batch does.
    torch.manual_seed(0)
    student = mlp(4, 8, 2)
    teacher = disturbed(student)
    torch.manual_seed(rank)
    assert remaining_share(student, teacher, lambda: torch.randn((24, 5)[rank], 4)) < 0.1

    closure = token_losses(model, (8, 3)[rank])
    sums = [None, None]
    torch.distributed.all_gather_object(sums, closure().sum().item())
    assert optimizer.step(closure) == pytest.approx(sum(sums) / 55, rel=1e-5)
    # Only one rank uses the later layers.
    tokens = torch.randint(9, (4, 5))
    optimizer.step(lambda: (model if rank else model[:1])(tokens).square().mean(2))
    with pytest.raises(RuntimeError if rank else ZeroDivisionError):
        optimizer.step(lambda: closure() * (1 / rank))

    states = [None, None]
    torch.distributed.all_gather_object(states, (model.state_dict(), optimizer.evaluations))
    assert_same(*states)
