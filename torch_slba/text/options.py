"""Command-line options that the subcommands and the text example share."""

import argparse
import math
from dataclasses import fields
from pathlib import Path
from typing import Any

from torch_slba.text.source import Layout
from torch_slba.text.table import QUOTES


def add_tuning_options(parser: argparse.ArgumentParser, targets: str) -> None:
    add = parser.add_argument
    add("train", type=Path, help="a file with a text and a label in each row")
    add("--held-out", type=Path, nargs="+", help="files to report on (default: a fifth of TRAIN)")
    add("--model", default="sentence-transformers/all-MiniLM-L6-v2",
        help="a name or a folder (default: %(default)s)")  # fmt: skip
    add("--prompt", nargs="+", action="extend", default=[], metavar="LABEL=WORDS",
        help="what a label means (default: the label itself)")  # fmt: skip
    add("--template", help="what to feed the model, such as '{text} It was'")
    add(
        "--layers",
        type=positive,
        default=2,
        help="how many of the last layers to tune (default: %(default)s)",
    )
    add("--targets", nargs="+", help=f"what to tune in them (default: {targets})")
    add("--evaluations", type=positive, default=4000, help="forward passes (default: %(default)s)")
    add("--max-tokens", type=positive, default=128, help="cut longer texts (default: 128)")
    add("--short", type=positive, metavar="N", help="train only on texts of at most N tokens")
    add_training_options(parser)
    add_layout_options(parser, "text", "pair", "label")


def add_training_options(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--batch-size", type=positive, default=16, help="texts in a pass (default: %(default)s)")
    add("--lr", type=rate, help="default: the optimizer's")
    add("--log-dir", type=Path, help="write TensorBoard curves here")
    add("--seed", type=seed, default=0)
    add_device_option(parser)


def add_folder_options(parser: argparse.ArgumentParser, folder: str) -> None:
    add = parser.add_argument
    add(
        "--output", type=Path, default=Path(folder), help=f"the folder to write (default: {folder})"
    )
    add("--overwrite", action="store_true", help="replace a model, or another run, in that folder")
    add("--dtype", default="auto", choices=["auto", "float32", "bfloat16", "float16"],
        help="of the model (default: as it was saved)")  # fmt: skip


def add_device_option(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--device", default="auto", help="such as cpu or cuda:1 (default: an accelerator, if any)"
    )


def add_layout_options(parser: argparse.ArgumentParser, *columns: str) -> Any:
    """Returns the group of options."""
    group = parser.add_argument_group("file layout (detected unless given)")
    group.add_argument("--encoding", help="such as cp1252")
    group.add_argument("--separator", help=r"one character, or \t")
    group.add_argument("--quote", choices=list(QUOTES), help="the marks around a cell")
    group.add_argument("--header", action=argparse.BooleanOptionalAction)
    for column in columns:
        meaning = "the second text of a pair: " if column == "pair" else ""
        group.add_argument(f"--{column}-column", help=f"{meaning}a name, or a number from 1")
    return group


def layout_of(options: argparse.Namespace) -> Layout:
    return Layout(**{field.name: getattr(options, field.name, None) for field in fields(Layout)})


def positive(text: str) -> int:
    if int(text) < 1:
        raise argparse.ArgumentTypeError("must be at least 1")
    return int(text)


def rate(text: str) -> float:
    if not 0 < float(text) < math.inf:
        raise argparse.ArgumentTypeError("must be a positive number")
    return float(text)


def seed(text: str) -> int:
    if not 0 <= int(text) < 2**64:
        raise argparse.ArgumentTypeError("must be from 0 to 2**64 - 1")
    return int(text)
