"""Seeing which modules a closure calls, since an optimizer is given only their parameters.

Torch's global forward hooks would not do: they miss keyword arguments, and make a compiled model
warn and compile again. So, as `torch.fx` does, we wrap `nn.Module.__call__` for the time of a call.
"""

import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

import torch
from torch import nn

#: Gets a module, its arguments, and a function that makes the call; returns the call's result.
Watcher = Callable[[nn.Module, tuple, dict[str, Any], Callable[[], Any]], Any]


class _Thread(threading.local):
    watchers: tuple[Watcher, ...] = ()
    is_eager = False
    #: How many blocks of this thread need the wrapper.
    depth = 0


_thread = _Thread()
_lock = threading.Lock()
_wrapping_threads: set[int] = set()
_plain_call: Any = nn.Module.__call__


@contextmanager
def watching_modules(watcher: Watcher, is_eager: bool = False) -> Iterator[None]:
    """Pass this thread's calls of modules through ``watcher``, and then through earlier watchers.

    Calls in compiled code are left out, unless ``is_eager`` says that the compiler is switched off.
    """
    restore = saved_watchers()
    try:
        _thread.watchers, _thread.is_eager = (
            (*_thread.watchers, watcher),
            is_eager or _thread.is_eager,
        )
        _set_depth(_thread.depth + 1)
        yield
    finally:
        restore()


@contextmanager
def wrapping_calls(change: int = 1) -> Iterator[None]:
    """Python updates every subclass when a method is replaced, so many watchers may share this."""
    depth = _thread.depth
    try:
        _set_depth(depth + change)
        yield
    finally:
        _set_depth(depth)


def saved_watchers() -> Callable[[], None]:
    """A function that brings back this thread's present watchers."""
    watchers, is_eager, depth = _thread.watchers, _thread.is_eager, _thread.depth

    def restore() -> None:
        _thread.watchers, _thread.is_eager = watchers, is_eager
        _set_depth(depth)

    return restore


def is_traced() -> bool:
    """Whether this thread is in a pass that LayerwiseSLBA follows layer by layer."""
    return _thread.is_eager


def call_plainly(module: nn.Module, /, *args: Any, **kwargs: Any) -> Any:
    """For the innermost watcher, to make a call with other arguments."""
    return _plain_call(module, *args, **kwargs)


def _set_depth(depth: int) -> None:
    global _plain_call
    with _lock:
        if nn.Module.__call__ is not _watched_call and not _wrapping_threads:
            _plain_call = nn.Module.__call__
        _thread.depth = depth
        (_wrapping_threads.add if depth > 0 else _wrapping_threads.discard)(threading.get_ident())
        call = _watched_call if _wrapping_threads else _plain_call
        if nn.Module.__call__ is not call:
            nn.Module.__call__ = call  # type: ignore[method-assign]


def _watched_call(module: nn.Module, /, *args: Any, **kwargs: Any) -> Any:
    if torch.compiler.is_compiling():
        return _plain_call(module, *args, **kwargs)
    # Tensors made under vmap and its relatives must not outlive the transform.
    if not _thread.watchers or torch._C._are_functorch_transforms_active():
        return _plain_call(module, *args, **kwargs)
    is_hidden = _is_compiled(module) and not _thread.is_eager
    call = partial(_call_unwatched if is_hidden else _plain_call, module, *args, **kwargs)
    for watcher in _thread.watchers:
        call = partial(watcher, module, args, kwargs, call)
    return call()


def _is_compiled(module: nn.Module) -> bool:
    return "_orig_mod" in module._modules or module._compiled_call_impl is not None


def _call_unwatched(module: nn.Module, /, *args: Any, **kwargs: Any) -> Any:
    """The compiler must find the same code at every call."""
    with wrapping_calls(-1):
        return _plain_call(module, *args, **kwargs)
