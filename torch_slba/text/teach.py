"""`torch-slba teach`: from a language model and a file of prompts and answers to a folder."""

import argparse
from functools import partial
from itertools import chain
from pathlib import Path

import torch

from torch_slba.text.checkpoint import describe_run
from torch_slba.text.dialogues import Dialogue, Exchange, read_dialogues
from torch_slba.text.earlier_runs import layers_of, run_or_continue
from torch_slba.text.escaping import say
from torch_slba.text.folder import check_output, claim, save_model, try_saving, write_whole
from torch_slba.text.layers import WRITERS, last_layers
from torch_slba.text.lessons import hold_out, to_lessons
from torch_slba.text.methods import METHODS, make_trainable
from torch_slba.text.options import (
    add_folder_options,
    add_layout_options,
    add_training_options,
    layout_of,
    positive,
)
from torch_slba.text.resuming import train_and_save
from torch_slba.text.speaker import Lesson, Speaker, load_speaker
from torch_slba.text.training import Plan, some_of, warn_unless_lower

_DECISIVE_OPTIONS = "model dtype method rank layers targets steps batch_size lr seed"
_WATCHED_LESSONS = 64
_SHOWN_ANSWERS, _SHOWN_TOKENS, _SHOWN_CHARACTERS = 3, 48, 300


def add_options(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("train", type=Path, help="a file with a prompt and an answer, or messages, in each row")
    add("--model", required=True, help="a causal or sequence-to-sequence model's name or folder")
    add_folder_options(parser, "taught")
    add("--held-out", type=Path, nargs="+", help="files to report on (default: a tenth of TRAIN)")
    add("--steps", type=positive, default=100, help="batches to train on (default: %(default)s)")
    add("--method", choices=list(METHODS), default="rotations",
        help="what to train (default: %(default)s)")  # fmt: skip
    add("--rank", type=positive, default=16, help="for --method lora (default: %(default)s)")
    add("--layers", type=positive, help="how many of the last layers to tune (default: half)")
    add("--targets", nargs="+",
        help="what to tune in them (default: the outputs of attention and MLP)")  # fmt: skip
    add(
        "--max-tokens",
        type=positive,
        default=512,
        help="in an example; a chat loses its oldest turns (default: 512)",
    )
    add_training_options(parser)
    add_layout_options(parser, "prompt", "answer")


def run(options: argparse.Namespace) -> None:
    check_output(options.output, options.model, options.overwrite)
    run_or_continue(teach, options, {})


def teach(options: argparse.Namespace, trained_earlier: list[str]) -> None:
    paths = [options.train, *(options.held_out or [])]
    files = [read_dialogues(path, layout_of(options)) for path in paths]
    torch.manual_seed(options.seed)
    speaker = load_speaker(options.model, options.device, options.dtype)
    model, size = speaker.model, options.batch_size
    lessons, held_out = lessons_of(speaker, paths, files, options)
    identity = describe_run(options, _DECISIVE_OPTIONS, model, [lesson[:2] for lesson in lessons])
    names, layers = last_layers(model, options.layers, options.targets, WRITERS)
    names = layers_of(trained_earlier, model) or names
    write = partial(write_whole, model, speaker.tokenizer)
    # Whatever would refuse the merge or the saving after training, does so now.
    make_trainable(model, names, options.method, options.rank)()
    claim(options.output)
    try_saving(options.output, write)
    torch.manual_seed(options.seed)
    merge = make_trainable(model, names, options.method, options.rank)

    form = "in the model's chat template" if speaker.is_chat else "as plain text"
    say(
        f"Tuning {len(names)} {METHODS[options.method]} in {layers} layers, on {model.device}. "
        f"{len(lessons):,} answers, {form}."
    )
    first = next(iter(held_out.values()))
    watched, shown = some_of(first, _WATCHED_LESSONS), some_of(first, _SHOWN_ANSWERS)

    def measure() -> tuple[list[float], list[str]]:
        losses = [speaker.mean_loss(rows, size) for rows in held_out.values()]
        return losses, [speaker.answer(lesson, _SHOWN_TOKENS) for lesson in shown]

    def save() -> None:
        merge()
        save_model(options.output, write)

    def figures(rows: list) -> dict[str, float]:
        return {"loss": speaker.mean_loss(rows, size)}

    old_losses, old_answers = measure()
    plan = Plan(
        lessons, speaker.closure_for, watched, figures, options.steps, "steps", size, options.seed
    )
    train_and_save(model, plan, identity, options, save)
    new_losses, new_answers = measure()
    for lesson, before, after in zip(shown, old_answers, new_answers, strict=True):
        print_answers(lesson.exchange, before, after)
    say("| Held-out set | Answers | Loss before | Loss after |\n|---|---|---|---|")
    for (name, rows), old, new in zip(held_out.items(), old_losses, new_losses, strict=True):
        say(f"| {name} | {len(rows):,} | {old:.3f} | {new:.3f} |")
    for name, old, new in zip(held_out, old_losses, new_losses, strict=True):
        warn_unless_lower(name, old, new)
    say(f"\nLoad it with: {loading_code(speaker, str(options.output))}")


def lessons_of(
    speaker: Speaker, paths: list[Path], files: list[list[Dialogue]], options: argparse.Namespace
) -> tuple[list[Lesson], dict[str, list[Lesson]]]:
    """Those to train on, from the first file, and the held-out sets by name."""
    (_, own), *others = (
        (str(path), to_lessons(speaker, dialogues, str(path), options.max_tokens))
        for path, dialogues in zip(paths, files, strict=True)
    )
    if others:
        return list(chain(*own)), {name: list(chain(*rows)) for name, rows in others}
    training, held_out = hold_out(files[0], own, options.seed)
    return training, {"held out": held_out}


def print_answers(exchange: Exchange, before: str, after: str) -> None:
    prompt = exchange.prompt[-1].content
    wanted = exchange.answer or str(exchange.fields["tool_calls"])
    texts = {"Prompt": prompt, "Wanted": wanted, "Before": before, "After": after}
    for title, text in texts.items():
        line = " ".join(text.split())
        say(f"{title + ':':8}{line[:_SHOWN_CHARACTERS]}{'...' * (len(line) > _SHOWN_CHARACTERS)}")
    say("")


def loading_code(speaker: Speaker, folder: str) -> str:
    if not speaker.is_causal:
        return f"AutoModelForSeq2SeqLM.from_pretrained({folder!r})"
    prompt = "[{'role': 'user', 'content': prompt}]" if speaker.is_chat else "prompt"
    return f"pipeline('text-generation', {folder!r})({prompt})"
