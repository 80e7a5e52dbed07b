"""Surviving Ctrl-C, which may arrive between any two lines."""

import signal
import sys
import threading
import traceback
from collections.abc import Iterator
from contextlib import contextmanager, suppress

import torch
from torch._dynamo import eval_frame
from torch.overrides import _get_current_function_mode_stack, _pop_mode, _push_mode

from torch_slba.evaluation.modules import saved_watchers
from torch_slba.evaluation.precision import Precision


@contextmanager
def deferring_interrupt() -> Iterator[None]:
    """Deliver a Ctrl-C that arrives inside the block after it, for writes that must be whole."""
    handler = signal.getsignal(signal.SIGINT)
    if handler is None or threading.current_thread() is not threading.main_thread():
        yield
        return
    received = []
    signal.signal(signal.SIGINT, lambda *_: received.append(True))
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, handler)
        if received:
            signal.raise_signal(signal.SIGINT)


@contextmanager
def restoring_modes(device: torch.device) -> Iterator[None]:
    """Put torch's modes back after an exception, even one that struck while a block was entered."""
    is_grad_enabled, modes = torch.is_grad_enabled(), _get_current_function_mode_stack()
    precision, restore_watchers = Precision([device]), saved_watchers()
    stance, handled = eval_frame._stance, sys.exception()
    try:
        yield
    except BaseException as error:
        _release_blocks(error, handled)
        while _get_current_function_mode_stack():
            _pop_mode()
        for mode in modes:
            _push_mode(mode)
        torch.set_grad_enabled(is_grad_enabled)
        precision.use_users()
        restore_watchers()
        eval_frame._stance = stance
        if (interrupt := interrupt_behind(error, handled)) is not None and interrupt is not error:
            raise interrupt from None
        raise


def interrupt_behind(
    error: BaseException, handled: BaseException | None
) -> KeyboardInterrupt | None:
    """One that caused the error, as when it struck while torch had taken a mode off its stack."""
    return next(
        (each for each in _chain(error, handled) if isinstance(each, KeyboardInterrupt)), None
    )


def _chain(error: BaseException | None, handled: BaseException | None) -> Iterator[BaseException]:
    """The error and its causes, short of the one that the caller was handling already."""
    while error is not None and error is not handled:
        yield error
        error = error.__context__


def _release_blocks(error: BaseException, handled: BaseException | None) -> None:
    """A half-entered block lives on in the traceback, and would reset a mode when that is freed."""
    errors = _chain(error, handled)
    frames = [frame for each in errors for frame, _ in traceback.walk_tb(each.__traceback__)]
    # A debugger may raise as a frame returns, and then only its own frame leads there.
    for frame in [*frames, *(each.f_back for each in frames)]:
        if frame is not None and frame.f_code.co_name in ("__enter__", "__exit__"):
            with suppress(AttributeError, KeyError, RuntimeError, ValueError):
                frame.f_locals["self"].gen.close()
            with suppress(RuntimeError):
                frame.clear()
                # Reading the variables again drops the copy that was made of them above.
                _ = frame.f_locals
