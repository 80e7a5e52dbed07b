"""From the user's files and options to a scorer and tokenized examples."""

import argparse
import random
import sys
from collections import Counter
from dataclasses import dataclass

import torch

from torch_slba.text.errors import InputError
from torch_slba.text.options import layout_of
from torch_slba.text.reader import Example, is_integer, read_examples, tidy_label
from torch_slba.text.scorers import Scorer, Tokens, load_scorer

#: Each text's tokens, and the index of its label.
Encoded = list[tuple[Tokens, int]]


@dataclass(frozen=True)
class Task:
    scorer: Scorer
    #: In the order of the logits, each in its commonest spelling.
    labels: list[str]
    training: Encoded
    held_out: dict[str, Encoded]

    def __str__(self) -> str:
        prompts = dict(zip(self.labels, self.scorer.prompts, strict=True))
        return f"{len(self.training):,} texts. Prompts: {prompts}"


def load_task(options: argparse.Namespace, dtype: str = "auto") -> Task:
    examples, held_out_examples = read_data(options)
    prompts = choose_prompts(examples, options.prompt)
    torch.manual_seed(options.seed)
    scorer = load_scorer(
        options.model, list(prompts.values()), options.template, options.device, dtype
    )
    classes = {label: index for index, label in enumerate(prompts)}

    def encode(examples: list[Example]) -> Encoded:
        texts = scorer.encode([example.text for example in examples], options.max_tokens)
        return [(text, classes[e.label]) for text, e in zip(texts, examples, strict=True)]

    training = encode(examples)
    held_out = {name: encode(examples) for name, examples in held_out_examples.items()}
    if options.short:
        training = [row for row in training if len(row[0]) <= options.short]
        if not training:
            raise InputError(f"No training text has at most {options.short} tokens. Raise --short.")
        short = [row for rows in held_out.values() for row in rows if len(row[0]) <= options.short]
        if short:
            held_out[f"at most {options.short} tokens"] = short
    rarest_first = reversed(Counter((e.label, e.spelling) for e in examples).most_common())
    spellings = dict(pair for pair, _ in rarest_first)
    return Task(scorer, [spellings[label] for label in prompts], training, held_out)


def read_data(options: argparse.Namespace) -> tuple[list[Example], dict[str, list[Example]]]:
    """The training examples, and the held-out sets by name."""
    train = read_examples(options.train, layout_of(options))
    if not options.held_out:
        # A fifth of each label, so that a rare one is never missing from training.
        random.Random(options.seed).shuffle(train)
        train.sort(key=lambda example: example.label)
        seen: Counter[str] = Counter()
        kept: list[Example] = []
        held_out: list[Example] = []
        for example in train:
            seen[example.label] += 1
            (held_out if seen[example.label] % 5 == 0 else kept).append(example)
        if not held_out:
            raise InputError("No label has five rows, so none can be held out. Give --held-out.")
        return kept, {"held out": held_out}
    sets = {str(path): read_examples(path, layout_of(options)) for path in options.held_out}
    for name, examples in sets.items():
        if unknown := {example.label for example in examples} - {e.label for e in train}:
            raise InputError(f"{name} has labels that {options.train} lacks: {sorted(unknown)}.")
    return train, sets


def choose_prompts(train: list[Example], given: list[str]) -> dict[str, str]:
    """The prompt of each label, in the order of the logits."""
    prompts = {label: label for label in sorted({example.label for example in train})}
    if len(prompts) < 2:
        raise InputError(f"Every row has the label {train[0].label!r}; two labels are needed.")
    if len(prompts) > max(20, len(train) / 2):
        raise InputError(f"{len(prompts)} labels in {len(train)} rows: check --label-column.")
    for pair in given:
        label, _, words = pair.partition("=")
        if tidy_label(label) not in prompts or not words.strip():
            raise InputError(f"--prompt {pair!r} is not LABEL=WORDS for one of {list(prompts)}.")
        prompts[tidy_label(label)] = words.strip()
    if bare := [prompt for prompt in prompts.values() if is_integer(prompt)]:
        print(
            f"warning: the labels {bare} mean nothing to a pretrained model. It starts better "
            f"if you describe each, as in --prompt '{bare[0]}=a bad review'.",
            file=sys.stderr,
        )
    return prompts
