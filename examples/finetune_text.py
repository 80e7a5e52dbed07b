"""Tune rotations in a Hugging Face model on a labelled file, with AdaptiveSLBA.

    python examples/finetune_text.py reviews.csv --prompt "0=a terrible movie" "1=a great movie"

An encoder scores a text by its similarity to each label's prompt. A causal model scores it by how
likely each prompt is to come next. No head is added, and only the rotations are saved.
`torch-slba tune` learns faster, and writes a whole model.
"""

import argparse
import sys
from contextlib import suppress
from pathlib import Path

from torch_slba import AdaptiveSLBA, add_rotations, save_rotations
from torch_slba.text.best import Best
from torch_slba.text.errors import InputError
from torch_slba.text.escaping import printable
from torch_slba.text.evaluation import Result, batch_losses, evaluate, print_results, tuning_plan
from torch_slba.text.folder import make_writable
from torch_slba.text.layers import last_layers
from torch_slba.text.options import add_tuning_options, positive
from torch_slba.text.scorers import NextTokenScorer, Scorer
from torch_slba.text.task import load_task
from torch_slba.text.training import keep_best, train


def parse_options(arguments: list[str] | None) -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--output", type=Path, default=Path("rotations.safetensors"))
    parser.add_argument("--block-size", type=positive, default=16)
    add_tuning_options(parser, "query and value")
    return parser.parse_args(arguments)


def check_prompts(scorer: Scorer) -> None:
    if isinstance(scorer, NextTokenScorer) and len(set(scorer.prompt_tokens)) < len(scorer.prompts):
        raise InputError(
            f"Some of the prompts {scorer.prompts} begin with the same token, so a causal model "
            "cannot tell them apart. Give each label another word with --prompt LABEL=WORD."
        )


def check_output(options: argparse.Namespace) -> None:
    """Find out before training, and not after, if the rotations cannot be saved."""
    output = options.output
    if output.is_dir():
        raise InputError(f"--output {output} is a folder. Name a file.")
    if output.exists() and any(map(output.samefile, [options.train, *(options.held_out or [])])):
        raise InputError(f"--output {output} would overwrite the data. Name another file.")
    make_writable(output.parent)


def run(options: argparse.Namespace) -> dict[str, tuple[Result, Result]]:
    """Tune, save and print. Returns each held-out set's (loss, accuracy) before and after."""
    task = load_task(options)
    scorer = task.scorer
    check_prompts(scorer)
    targets = last_layers(scorer.model, options.layers, options.targets).names
    try:
        rotations = add_rotations(scorer.model, targets, options.block_size)
    except ValueError as error:
        raise InputError(str(error)) from None
    check_output(options)

    print(f"Tuning {len(rotations)} rotations on {scorer.model.device}. {task}")
    before = evaluate(scorer, task.held_out, options.batch_size)
    settings = {} if options.lr is None else {"lr": options.lr}
    optimizer = AdaptiveSLBA(rotations, seed=options.seed, **settings)

    def mean_loss(batch):
        return batch_losses(scorer, batch).mean()

    plan, best = tuning_plan(task, scorer, mean_loss, options), Best()
    # Ctrl-C leaves the rotations as the last whole step did.
    with suppress(KeyboardInterrupt):
        train(optimizer, plan, options.log_dir, best)
        keep_best(optimizer, plan, best)
    save_rotations(scorer.model, options.output)
    print(f"Saved {options.output} after {optimizer.evaluations:,} evaluations.\n")

    after = evaluate(scorer, task.held_out, options.batch_size)
    print_results(task.held_out, before, after)
    return {name: (before[name], after[name]) for name in task.held_out}


if __name__ == "__main__":
    try:
        run(parse_options(None))
    except (InputError, OSError) as error:
        sys.exit(printable(f"error: {error}"))
