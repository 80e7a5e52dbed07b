"""Ctrl-C may arrive at any call or return of a step, and must leave torch as it was."""

import gc
import signal
import sys
from copy import deepcopy
from functools import partial

import pytest
import torch
from guided.guided_cases import Residual, are_equal, residual, weights_of
from torch import nn

from torch_slba import AdaptiveSLBA, LayerwiseSLBA


def with_statistics(build):
    model = nn.Sequential(nn.Linear(3, 4), nn.BatchNorm1d(4), nn.Linear(4, 2))
    model[0].requires_grad_(False)
    inputs, optimizer = torch.randn(8, 3), build(model)
    reduce = (lambda x: x) if isinstance(optimizer, LayerwiseSLBA) else torch.mean
    return model, optimizer, lambda: reduce(model(inputs).square().mean(1))


def guided():
    case = residual(Residual(blocks=1))
    return case.model, LayerwiseSLBA(case.model, guided=True, seed=0), case.closure(2)


#: Each with the steps before the one that is interrupted. A ninth plain step swaps the weights.
CASES = {
    "adaptive": (partial(with_statistics, lambda model: AdaptiveSLBA(model.parameters())), 1),
    "plain": (partial(with_statistics, partial(LayerwiseSLBA, probes=2, seed=0)), 8),
    "guided": (guided, 1),
}


def modes():
    return (
        torch.is_grad_enabled(),
        torch.is_inference_mode_enabled(),
        torch._C._len_torch_function_stack(),
        torch._C._is_torch_function_enabled(),
        torch._C._dispatch_tls_local_exclude_set().raw_repr(),
        torch._dynamo.eval_frame._stance.stance,
        nn.Module.__call__,
    )


def step_with_signal(optimizer, closure, moment=None):
    """Gives the first moments at which the entry or the exit of each block begins and ends."""
    moments, clock = {}, iter(range(sys.maxsize))

    def tracer(frame, event, _):
        frame.f_trace_lines = False
        if frame.f_code.co_name in ("__enter__", "__exit__") and event in ("call", "return"):
            moments.setdefault(
                (frame.f_back.f_code, frame.f_back.f_lineno, frame.f_code, event),
                now := next(clock),
            )
            if now == moment:
                signal.raise_signal(signal.SIGINT)
        return tracer

    sys.settrace(tracer)
    try:
        optimizer.step(closure)
    finally:
        sys.settrace(None)
    return moments.values()


@pytest.mark.plain_calls
@pytest.mark.parametrize("name", CASES)
def test_ctrl_c_at_the_edge_of_any_block_leaves_the_modes_and_a_whole_step_or_none(name, request):
    # A process in the background ignores the signal.
    handler = signal.signal(signal.SIGINT, signal.default_int_handler)
    request.addfinalizer(lambda: signal.signal(signal.SIGINT, handler))
    build, steps = CASES[name]
    model, optimizer, closure = build()
    for _ in range(steps):
        optimizer.step(closure)
    state, before, usual = optimizer.state_dict(), deepcopy(model.state_dict()), modes()
    ends = {steps: weights_of(model)}
    moments = step_with_signal(optimizer, closure)
    ends[steps + 1] = weights_of(model)
    assert len(moments) > 20
    for moment in moments:
        model.load_state_dict(before)
        optimizer.load_state_dict(state)
        with pytest.raises(KeyboardInterrupt):
            step_with_signal(optimizer, closure, moment)
        assert modes() == usual
        gc.collect(1)
        assert modes() == usual
        assert are_equal(weights_of(model), ends[optimizer.steps])


@pytest.mark.parametrize("name", CASES)
def test_an_error_stays_itself_in_a_step_taken_while_handling_ctrl_c(name):
    _, optimizer, closure = CASES[name][0]()
    try:
        raise KeyboardInterrupt
    except KeyboardInterrupt:
        with pytest.raises((ZeroDivisionError, KeyboardInterrupt)) as raised:
            optimizer.step(lambda: closure() * (1 / 0))
    assert raised.type is ZeroDivisionError
