"""Stopping a search, and watching it."""

import io
import signal

import numpy as np
import pytest
from search.search_cases import Recorder, bowl, on_sphere
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from torch.utils.tensorboard import SummaryWriter

from torch_slba import minimize


def test_stops_at_the_first_loss_that_meets_the_target():
    loss = Recorder(bowl)
    result = minimize(loss, on_sphere(6), seed=0, target=1e-3)
    assert result.success and "target" in result.message
    assert result.fun == loss.values[-1] <= 1e-3 < min(loss.values[:-1])
    assert result.nfev == len(loss.values)


def test_a_start_that_meets_the_target_costs_one_evaluation():
    assert minimize(bowl, on_sphere(3), target=2.0).nfev == 1


def test_a_missed_target_is_no_success():
    result = minimize(bowl, on_sphere(3), 100, target=-1.0)
    assert not result.success and "without reaching" in result.message


@pytest.mark.parametrize("raises", [False, True])
def test_callback_sees_the_search_and_can_stop_it(raises):
    loss, seen = Recorder(bowl), []

    def callback(result):
        seen.append(result)
        if raises and result.nfev >= 50:
            raise StopIteration
        return result.nfev >= 50

    result = minimize(loss, on_sphere(5), seed=0, callback=callback)
    assert not result.success and "callback" in result.message
    assert seen[-2].nfev < 50 <= seen[-1].nfev == result.nfev == len(loss.values)
    for each in seen:
        assert each.fun == bowl(each.x) == min(loss.values[: each.nfev]) == each.history[-1]


@pytest.mark.parametrize("calls", [0, 1, 12, 333])
def test_ctrl_c_keeps_the_best_point(calls):
    def interrupted(x):
        if len(loss.values) == calls:
            signal.raise_signal(signal.SIGINT)
        return bowl(x)

    loss = Recorder(interrupted)
    # A process started in the background ignores the signal.
    handler = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        result = minimize(loss, on_sphere(5), seed=0)
    finally:
        signal.signal(signal.SIGINT, handler)
    assert not result.success and "Interrupted" in result.message
    assert result.nfev == calls
    assert result.fun == min(loss.values, default=np.inf)
    assert calls == 0 or bowl(result.x) == result.fun


def test_an_error_in_fn_carries_the_best_point():
    def failing(x):
        if len(loss.values) == 40:
            raise OSError("the simulator stopped")
        return bowl(x)

    loss = Recorder(failing)
    with pytest.raises(OSError, match="simulator") as caught:
        minimize(loss, on_sphere(5), seed=0)
    partial = caught.value.partial_result
    assert (partial.nfev, partial.fun) == (40, min(loss.values))


@pytest.mark.parametrize(
    ("terminal", "progress", "shown"),
    [(True, None, True), (False, None, False), (True, False, False), (False, True, True)],
)
def test_progress_bar_shows_on_a_terminal_or_on_request(monkeypatch, terminal, progress, shown):
    stream = io.StringIO()
    monkeypatch.setattr(stream, "isatty", lambda: terminal, raising=False)
    monkeypatch.setattr("sys.stderr", stream)
    result = minimize(bowl, on_sphere(3), 120, progress=progress)
    if shown:
        assert "120/120" in stream.getvalue() and f"best={result.fun:.8g}" in stream.getvalue()
    else:
        assert stream.getvalue() == ""


def scalars(folder, tag):
    return EventAccumulator(str(folder)).Reload().Scalars(tag)


def test_tensorboard_folder_gets_the_history(tmp_path):
    result = minimize(bowl, on_sphere(5), 300, seed=0, tensorboard=tmp_path)
    best = scalars(tmp_path, "loss/best")
    assert (best[0].step, best[-1].step) == (1, 300)
    for event, latest in zip(best, scalars(tmp_path, "loss/latest"), strict=True):
        assert event.value == np.float32(result.history[event.step - 1]) <= latest.value


def test_a_given_writer_is_flushed_and_left_open(tmp_path):
    with SummaryWriter(tmp_path) as writer:
        minimize(bowl, on_sphere(3), 50, tensorboard=writer)
        assert scalars(tmp_path, "loss/best")[-1].step == 50
        assert writer.file_writer is not None
