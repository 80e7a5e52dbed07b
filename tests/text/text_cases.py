"""Helpers that the command's tests share."""

import csv
import io
from contextlib import contextmanager
from pathlib import Path

import pytest
import torch
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator


def rows_of(text):
    return list(csv.DictReader(io.StringIO(text)))


def contents(folder):
    return {path.name: path.read_bytes() for path in Path(folder).iterdir() if path.is_file()}


def curve(folder, tag):
    (log,) = Path(folder, "logs").iterdir()
    return EventAccumulator(str(log)).Reload().Scalars(tag)


def plant_unfinished_run(name, folder, model):
    """One that release 0.4.4 wrote. As in 0.3.1, it notes neither the head nor the weights."""
    state = torch.load(Path(__file__).with_name(f"{name}_format_1.pt"))
    state["run"]["--model"] = str(model)
    del state["run"]["model weights"]
    state["run"].pop("--head", None)
    Path(folder).mkdir()
    torch.save(state, Path(folder, "unfinished_run.pt"))
    return state


def fail_after(count, error, monkeypatch, owner, name):
    calls, usual = iter(range(count)), getattr(owner, name)

    def failing(*arguments):
        if next(calls, None) is None:
            monkeypatch.setattr(owner, name, usual)
            raise error
        return usual(*arguments)

    monkeypatch.setattr(owner, name, failing)


@contextmanager
def files_limited_to(size):
    """A longer file fails as on a full disk."""
    resource = pytest.importorskip("resource")
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, limits[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
