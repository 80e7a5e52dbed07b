"""`torch-slba label`: the likeliest label of each new text."""

import argparse
import csv
import sys
from contextlib import nullcontext
from pathlib import Path

from torch_slba.text.classifier import Classifier
from torch_slba.text.errors import InputError
from torch_slba.text.evaluation import predict
from torch_slba.text.options import add_device_option, add_layout_options, layout_of, positive
from torch_slba.text.reader import read_texts


def add_options(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("folder", type=Path, help="the output of `torch-slba tune`")
    add("file", type=Path, nargs="?", help="a table, or a text a line (default: standard input)")
    add("--text", nargs="+", action="extend", help="texts to label, in place of a file")
    add("--output", type=Path, help="the CSV file to write (default: standard output)")
    add("--batch-size", type=positive, default=16, help="texts in a pass (default: 16)")
    add_device_option(parser)
    add_layout_options(parser, labelled=False)


def run(options: argparse.Namespace) -> None:
    output = options.output
    if output and options.file and output.resolve() == options.file.resolve():
        raise InputError(f"--output {output} would overwrite the texts. Name another file.")
    if output and (output.is_dir() or not output.parent.is_dir()):
        raise InputError(f"--output {output} must name a file in a folder that exists.")
    texts = gather_texts(options)
    classifier = Classifier.load(options.folder, options.device)
    tokens = classifier.scorer.encode(texts, classifier.max_tokens)
    chances, indices = predict(classifier.score, tokens, options.batch_size).softmax(1).max(1)
    with output.open("w", encoding="utf-8") if output else nullcontext(sys.stdout) as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(["text", "label", "probability"])
        for text, index, chance in zip(texts, indices.tolist(), chances.tolist(), strict=True):
            writer.writerow([text, classifier.labels[index], f"{chance:.3f}"])


def gather_texts(options: argparse.Namespace) -> list[str]:
    if options.text:
        if options.file or not all(text.strip() for text in options.text):
            raise InputError("Give either a file, or --text with texts that are not empty.")
        return options.text
    if options.file is None and sys.stdin.isatty():
        raise InputError("Give a file, --text 'a text', or texts on standard input.")
    if options.file is not None and not options.file.exists():
        raise InputError(f"There is no file '{options.file}'. If that is a text, give --text.")
    return read_texts(options.file, layout_of(options), options.lines)
