"""`torch-slba tune`: from a model's name and a labelled file to a folder."""

import argparse
import sys
import tempfile
from functools import partial
from pathlib import Path

from torch_slba.layerwise.optimizer import LayerwiseSLBA
from torch_slba.text import checkpoint as checkpoints
from torch_slba.text.checkpoint import Checkpoint
from torch_slba.text.classifier import Classifier
from torch_slba.text.errors import InputError
from torch_slba.text.evaluation import batch_losses, evaluate, print_results
from torch_slba.text.layers import last_layers
from torch_slba.text.options import add_tuning_options
from torch_slba.text.task import load_task
from torch_slba.text.training import train


def add_options(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--output", type=Path, default=Path("tuned"), help="the folder to write (default: tuned)")
    add("--overwrite", action="store_true", help="replace a model, or another run, in that folder")
    add("--dtype", default="auto", choices=["auto", "float32", "bfloat16", "float16"],
        help="of the model (default: as it was saved)")  # fmt: skip
    add_tuning_options(parser)


def run(options: argparse.Namespace) -> None:
    check_output(options)
    task = load_task(options, options.dtype)
    classifier = Classifier(task.scorer, task.labels, options.max_tokens)
    targets, layers_below = last_layers(classifier.model, options.layers, options.targets)
    classifier.model.requires_grad_(False)
    for name in targets:
        classifier.model.get_submodule(name).requires_grad_()
    settings = {} if options.lr is None else {"lr": options.lr}
    optimizer = LayerwiseSLBA(classifier, seed=options.seed, **settings)
    options.output.mkdir(parents=True, exist_ok=True)
    # Finds out now, and not after training, if the folder cannot be written.
    tempfile.TemporaryFile(dir=options.output).close()

    print(f"Tuning {len(targets)} layers and a head on {task}", flush=True)
    before = evaluate(classifier.score, task.held_out, options.batch_size)
    checkpoint = Checkpoint(options, task, classifier, optimizer)
    if checkpoint.path.exists():
        try:
            checkpoint.restore()
            print(f"Resuming after {optimizer.evaluations:,} forward passes.", flush=True)
        except InputError:
            if not options.overwrite:
                raise
    log_dir = options.log_dir or options.output / "logs" / checkpoint.started
    loss_of = partial(batch_losses, classifier.score)
    try:
        train(
            optimizer, loss_of, task.training, layers_below, options, log_dir,
            checkpoint.save_if_due,
        )  # fmt: skip
    except KeyboardInterrupt:
        print("Interrupted. Run the same command to continue.", file=sys.stderr)
        raise
    finally:
        # A step that fails changes nothing, so the state is whole after any error too.
        if optimizer.steps:
            checkpoint.save()

    after = evaluate(classifier.score, task.held_out, options.batch_size)
    classifier.save(options.output)
    checkpoint.path.unlink()
    print(f"Saved {options.output} after {optimizer.evaluations:,} forward passes.")
    print(f"Curves: tensorboard --logdir {log_dir}\n")
    print_results(task.held_out, before, after)


def check_output(options: argparse.Namespace) -> None:
    output: Path = options.output
    if output.exists() and not output.is_dir():
        raise InputError(f"--output {output} is a file. Name a folder.")
    if output.resolve() == Path(options.model).resolve():
        raise InputError(f"--output {output} is the model to tune. Name another folder.")
    is_unfinished = (output / checkpoints.NAME).exists()
    if (output / "config.json").exists() and not (is_unfinished or options.overwrite):
        raise InputError(
            f"{output} holds a model already. Choose another --output, or give --overwrite."
        )
