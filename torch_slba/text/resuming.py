"""A command's training, which a later call continues if it is interrupted."""

import argparse
from collections.abc import Callable
from typing import Any

from torch import nn

from torch_slba.layerwise.optimizer import LayerwiseSLBA
from torch_slba.text.checkpoint import HELD_OUT, Checkpoint, UnusableRunError, digest
from torch_slba.text.errors import InputError
from torch_slba.text.escaping import note, say
from torch_slba.text.training import Plan, keep_best, train


def train_and_save(
    model: nn.Module,
    plan: Plan,
    run: dict[str, Any],
    options: argparse.Namespace,
    save: Callable[[], None],
) -> None:
    """Train what requires grad. Until `save` has succeeded, the folder keeps a checkpoint."""
    settings = {} if options.lr is None else {"lr": options.lr}
    optimizer = LayerwiseSLBA(model, seed=options.seed, **settings)
    run = run | {HELD_OUT: digest([example[:2] for example in plan.watched])}
    checkpoint = Checkpoint(options.output, run, model, optimizer)
    if checkpoint.path.exists():
        try:
            checkpoint.restore()
            say(f"Resuming after {work_of(optimizer)}.")
        except InputError as error:
            if not options.overwrite:
                raise UnusableRunError(str(error)) from None
    log_dir = options.log_dir or options.output / "logs" / checkpoint.started
    try:
        train(optimizer, plan, log_dir, checkpoint.best, checkpoint.save_if_due)
    except KeyboardInterrupt:
        note("Interrupted. Run the same command to continue.")
        raise
    finally:
        # A step that fails changes nothing, so the state is whole after any error too.
        if optimizer.steps:
            checkpoint.save()
    keep_best(optimizer, plan, checkpoint.best)
    save()
    checkpoint.path.unlink()
    say(f"Saved {options.output} after {work_of(optimizer)}.")
    say(f"Curves: tensorboard --logdir {log_dir}\n")


def work_of(optimizer: LayerwiseSLBA) -> str:
    return f"{optimizer.steps:,} steps and {optimizer.evaluations:,} forward passes"
