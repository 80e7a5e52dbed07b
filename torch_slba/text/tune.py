"""`torch-slba tune`: from a model's name and a labelled file to a folder."""

import argparse
from functools import partial
from typing import Any

from torch_slba.text.checkpoint import describe_run
from torch_slba.text.classifier import Classifier
from torch_slba.text.earlier_runs import layers_of, run_or_continue
from torch_slba.text.escaping import say
from torch_slba.text.evaluation import batch_losses, evaluate, print_results, tuning_plan
from torch_slba.text.folder import check_output, claim
from torch_slba.text.layers import WRITERS, last_layers
from torch_slba.text.native import NativeScorer
from torch_slba.text.options import add_folder_options, add_tuning_options
from torch_slba.text.resuming import train_and_save
from torch_slba.text.task import load_task

_DECISIVE_OPTIONS = "model dtype head layers targets evaluations batch_size lr seed"
_DEFAULTS: dict[str, Any] = {"head": "auto", "layers": 4, "batch_size": 64, "evaluations": 320}


def add_options(parser: argparse.ArgumentParser) -> None:
    add_folder_options(parser, "tuned")
    parser.add_argument(
        "--head",
        choices=["auto", "native", "prompts"],
        help="auto is the best head that `pipeline` can run, native the model's own, and prompts "
        "one that only `torch-slba label` reads (default: auto)",
    )
    add_tuning_options(parser, "the outputs of attention and MLP")
    parser.set_defaults(**_DEFAULTS)


def run(options: argparse.Namespace) -> None:
    check_output(options.output, options.model, options.overwrite)
    run_or_continue(tune, options, _DEFAULTS)


def tune(options: argparse.Namespace, trained_earlier: list[str]) -> None:
    task = load_task(options, options.dtype, options.head)
    scorer, model = task.scorer, task.scorer.model
    identity = describe_run(options, _DECISIVE_OPTIONS, model, task.training)
    names, layers = last_layers(model, options.layers, options.targets, WRITERS)
    names = layers_of(trained_earlier, model) or names
    for name in names:
        model.get_submodule(name).requires_grad_()
    classifier = Classifier(scorer, task.labels, task.max_tokens, task.pairs)
    claim(options.output)

    say(f"Tuning a head and {len(names)} targets in {layers} layers, on {model.device}. {task}")
    if isinstance(scorer, NativeScorer):
        scorer.start_head(task.training, options.batch_size)
        scorer.output_layer.requires_grad_()
    before = evaluate(classifier.finished().score, task.held_out, options.batch_size)
    plan = tuning_plan(task, classifier.score, partial(batch_losses, classifier.score), options)

    def save() -> None:
        classifier.finished().save(options.output)

    train_and_save(classifier, plan, identity | {"prompts": scorer.prompts}, options, save)
    classifier = classifier.finished()
    after = evaluate(classifier.score, task.held_out, options.batch_size)
    print_results(task.held_out, before, after)
    say(f"\nLabel new texts with: torch-slba label {options.output} FILE")
    if classifier.head is None:
        say(f"Or in Python: pipeline('text-classification', {str(options.output)!r})")
    else:
        say(
            "The head is in classifier.json, which `pipeline` cannot run. For a folder that it "
            "can, tune with --head native."
        )
