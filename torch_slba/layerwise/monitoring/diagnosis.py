"""Warnings for a run that climbs, has stalled, or obeys its weight decay more than its loss.

They compare a run with its own start, so one that has learnt and then levels off gets none.
"""

import math

import numpy as np
import torch

from torch_slba.arrays import Array
from torch_slba.layerwise.contracts.parameters import USUAL_LR, TrainedParameters
from torch_slba.layerwise.monitoring.history import WINDOW, History
from torch_slba.layerwise.monitoring.status import Status
from torch_slba.report import TOO_SHORT
from torch_slba.transfers import on_host

_STANDARD_ERRORS = 3
# A climb keeps this many losses in a row above the first, by this share of it.
_CLIMB_STEPS = 25
_CLIMB_SHARE = 0.1
# A stall is looked for after this many steps, and each time that they have doubled.
_STALL_STEPS = 50
# A guide is judged once it has stood still for this many steps.
_STANDSTILL_STEPS = 4
# A gain below the first share of the loss is none. Noise may hide one of the second at most.
_NO_GAIN = 0.01
_HIDDEN_GAIN = 0.15
# A loss is sparse if even the widest dither changes less than this share of the examples'.
_SPARSE_SHARE = 0.1
# The weights are measured in one of this many steps, and must lose this share of their squares.
_DECAY_PERIOD = 16
_SHRINKAGE = 0.25


def review(
    history: History, status: Status, members: TrainedParameters, losses: Array
) -> tuple[History, list[str]]:
    """The history with this step's finite losses, and the warnings that are newly due."""
    lr = max(member.group.lr for member in members)
    # The guide's trials judge the step of the default lr.
    history = history.with_ratio(status.length_ratio * (USUAL_LR / lr if status.structure else 1))
    # A sampler's loss is meant to rise and fall, and so is that of a game.
    if members.is_sampling or members.is_game:
        return history.without_losses(), []
    if not history.steps:
        # A state of an older format, or a sampler that has cooled, has moved the weights before.
        history = history._replace(is_whole=not status.dithered)
    history = history.with_losses(-losses if next(iter(members)).group.maximize else losses, lr)
    history = history._replace(still_steps=(history.still_steps + 1) * status.stands_still)
    history, decay = _review_decay(history, members)
    with np.errstate(over="ignore", invalid="ignore"):
        found = {
            "decay": decay,
            "climb": _climb(history),
            "stall": _stall(history, status, members),
        }
        found["standstill"] = _standstill(history)
    # A decay that is too strong explains the others.
    if decay or "decay" in history.warned:
        found = {"decay": decay}
    new = {kind: text for kind, text in found.items() if text and kind not in history.warned}
    return history._replace(warned=(*history.warned, *new)), list(new.values())


def _climb(history: History) -> str | None:
    if history.steps <= _CLIMB_STEPS:
        return None
    start, recent = history.first[0], sorted(history.recent[-_CLIMB_STEPS:])
    # A diverging run's losses scatter widely, so their spread counts only if the first had none.
    spread, error = recent[len(recent) // 4] - recent[0], _STANDARD_ERRORS * history.first_error
    noise = error + min(spread, _STANDARD_ERRORS * error or math.inf)
    if recent[0] - start <= noise + _CLIMB_SHARE * abs(start):
        return None
    return (
        f"The run is getting worse: each of its last {_CLIMB_STEPS} losses was clearly worse than "
        f"its first. Unless the data has become harder, the steps are too long or too noisy. Start "
        f"again with lr={min(history.peak_lr / 3, USUAL_LR):.2g} or with a larger batch."
    )


def _stall(history: History, status: Status, members: TrainedParameters) -> str | None:
    periods, rest = divmod(history.steps, _STALL_STEPS)
    if rest or periods.bit_count() != 1 or history.is_warming_up or not history.is_whole:
        return None
    # A closure that ignores the parameters has a warning of its own.
    if not status.responds or not _is_level(history, status.spread):
        return None
    cause = _cause_of_stall(history, status, members)
    return f"The run has stalled: its loss has not improved in {history.steps} steps. {cause}"


def _cause_of_stall(history: History, status: Status, members: TrainedParameters) -> str:
    if status.responding < _SPARSE_SHARE:
        return (
            "The loss is flat: even a wide dither changes few examples' losses. Give partial "
            "credit, as by a margin or a shaped reward, or enlarge the batch."
        )
    dead = [m for m in members if m.position in status.silent and m.position not in status.guided]
    if 2 * sum(m.parameter.numel() for m in dead) > sum(m.parameter.numel() for m in members):
        return (
            "Even a wide dither of most trained weights changes no loss, as below dead or "
            "saturated units. `optimizer.summary()` shows them with a signal of 0. Normalize the "
            "inputs, and check how those layers start."
        )
    if status.is_noisy:
        return (
            "The closure's own noise hides the slope. Use the same random numbers in each call of "
            "a step, or enlarge the batch."
        )
    # A schedule shortens the steps on purpose.
    ratio = history.length_ratio * history.lr / history.peak_lr
    if ratio > TOO_SHORT:
        return f"Its steps are far too short. Try lr={max(3 * history.peak_lr, USUAL_LR):.2g}."
    if ratio < 1:
        return (
            "What it learns from one batch does not help on the next. Unless the model had "
            "nothing left to learn, check that the labels belong to their inputs, or enlarge the "
            "batch."
        )
    return (
        "Unless the model had nothing left to learn, noise hides the slope. Return one loss for "
        "each example, enlarge the batch, or train fewer layers."
    )


def _standstill(history: History) -> str | None:
    """A guide whose rate is zero needs no long wait to be judged."""
    if history.still_steps < _STANDSTILL_STEPS or not history.is_whole:
        return None
    gain = history.first[0] - np.mean(history.recent[-_STANDSTILL_STEPS:])
    if gain > _NO_GAIN * abs(history.first[0]) + _STANDARD_ERRORS * history.first_error:
        return None
    return (
        "The guided step has stopped, with no clear gain so far: a move made from one half of a "
        "batch does not lower the other half's losses. Unless the model has nothing left to "
        "learn, check that the labels belong to their inputs, or enlarge the batch."
    )


def _is_level(history: History, spread: float) -> bool:
    """Whether the loss is known to be where it began."""
    count = min(history.steps // 2, WINDOW)
    first, recent = np.array(history.first[:count]), np.array(history.recent[-count:])
    # Rewards may have a mean of zero.
    size, level = max(abs(first.mean()), spread), recent.mean()
    error = math.sqrt((first.var() + recent.var()) / count)
    gain, margin = first.mean() - level, _STANDARD_ERRORS * error
    # A run may have converged within its first few steps.
    early_gain = first[0] - level - _STANDARD_ERRORS * max(recent.std(), history.first_error)
    is_none = max(abs(gain) - margin, early_gain) < _NO_GAIN * size
    return bool(is_none and gain + margin < _HIDDEN_GAIN * size)


def _review_decay(history: History, members: TrainedParameters) -> tuple[History, str | None]:
    """Has the run gained more by shrinking its weights than by lowering its loss?"""
    decaying = [member for member in members if member.group.weight_decay and member.is_flat]
    if not decaying or history.steps % _DECAY_PERIOD != 1 or "decay" in history.warned:
        return history, None
    squares = on_host([torch.linalg.vector_norm(member.widened()) for member in decaying]) ** 2
    entries, now = sum(member.parameter.numel() for member in decaying), float(squares.sum())
    known, start = history.decaying
    if entries != known:
        return history._replace(decaying=(entries, now)), None
    if not 0 < now < (1 - _SHRINKAGE) * start:
        return history, None
    decay = float(np.average([member.group.weight_decay for member in decaying], weights=squares))
    gain = history.first[0] - np.mean(history.recent[-_DECAY_PERIOD // 2 :])
    if decay * (start - now) / 2 <= gain:
        return history, None
    return history, (
        f"weight_decay={decay:.2g} outweighs the loss: the weights have shrunk to "
        f"{math.sqrt(now / start):.0%} of their size, which gained more than the loss did. Here it "
        "is an L2 penalty, as in Adam and SGD, and AdamW's values are far too large for that. "
        "Leave it out, or try 1e-4."
    )
