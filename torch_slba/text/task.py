"""From the user's files and options to a scorer and tokenized examples."""

import argparse
import random
from collections import Counter
from dataclasses import dataclass

import torch

from torch_slba.text.errors import InputError
from torch_slba.text.escaping import note
from torch_slba.text.models import load_config, token_limit
from torch_slba.text.native import READ_TOKENS, NativeScorer, has_native_head, load_native
from torch_slba.text.options import layout_of
from torch_slba.text.pooling import MeanScorer, is_exportable
from torch_slba.text.reader import Example, is_integer, read_examples, tidy_label
from torch_slba.text.scorers import Scorer, load_scorer
from torch_slba.text.tokens import Tokens

#: Each text's tokens, and the index of its label.
Encoded = list[tuple[Tokens, int]]
_SHOWN_LABELS = 20


@dataclass(frozen=True)
class Task:
    scorer: Scorer
    #: In the order of the logits, each in its commonest spelling.
    labels: list[str]
    training: Encoded
    held_out: dict[str, Encoded]
    #: Where held-out and new texts are cut.
    max_tokens: int
    pairs: bool

    def __str__(self) -> str:
        shown, prompts = self.labels[:_SHOWN_LABELS], self.scorer.prompts
        labels = (
            f"Prompts: {dict(zip(shown, prompts, strict=False))}" if prompts else f"Labels: {shown}"
        )
        more = f" and {len(self.labels) - len(shown):,} more" if shown != self.labels else ""
        return f"{len(self.training):,} {'pairs' if self.pairs else 'texts'}. {labels}{more}"


def load_task(options: argparse.Namespace, dtype: str = "auto", head: str = "prompts") -> Task:
    examples, held_out_examples = read_data(options)
    prompts = choose_prompts(examples, options.prompt)
    rarest_first = reversed(Counter((e.label, e.spelling) for e in examples).most_common())
    spellings = dict(pair for pair, _ in rarest_first)
    labels = [spellings[label] for label in prompts]
    torch.manual_seed(options.seed)
    scorer = choose_scorer(options, labels, list(prompts.values()), dtype, head)
    max_tokens = options.max_tokens
    if isinstance(scorer, NativeScorer | MeanScorer):
        max_tokens = token_limit(scorer.model, max(max_tokens, READ_TOKENS))
    if not isinstance(scorer, NativeScorer):
        warn_of_numbers(prompts)
    classes = {label: index for index, label in enumerate(prompts)}

    def encode(examples: list[Example], limit: int) -> Encoded:
        texts = scorer.encode([example.text for example in examples], limit)
        return [(text, classes[e.label]) for text, e in zip(texts, examples, strict=True)]

    training = encode(examples, options.max_tokens)
    held_out = {name: encode(examples, max_tokens) for name, examples in held_out_examples.items()}
    if options.short:
        training = [row for row in training if len(row[0]) <= options.short]
        if not training:
            raise InputError(f"No training text has at most {options.short} tokens. Raise --short.")
        short = [row for rows in held_out.values() for row in rows if len(row[0]) <= options.short]
        if short:
            held_out[f"at most {options.short} tokens"] = short
    return Task(scorer, labels, training, held_out, max_tokens, holds_pairs(examples))


def choose_scorer(
    options: argparse.Namespace, labels: list[str], prompts: list[str], dtype: str, head: str
) -> Scorer:
    """The "auto" head is the best one that `pipeline` can run."""
    if head == "native" and options.template:
        raise InputError(
            "A native head reads the text alone, as in `pipeline`. Leave out --template, or "
            "--head native."
        )
    if head == "auto" and (options.template or not has_native_head(load_config(options.model))):
        head = "prompts"
    if head == "prompts":
        return load_scorer(options.model, prompts, options.template, options.device, dtype)
    native = load_native(options.model, labels, options.device, dtype, new_head=True)
    if (
        head == "auto"
        and native.hidden_layers
        and is_exportable(mean := MeanScorer(native, prompts))
    ):
        return mean
    native.prompts = prompts if options.prompt else []
    return native


def holds_pairs(examples: list[Example]) -> bool:
    return not isinstance(examples[0].text, str)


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
        if holds_pairs(examples) != holds_pairs(train):
            raise InputError(
                f"Only one of {name} and {options.train} holds pairs of texts. Choose the columns "
                "with --text-column and --pair-column."
            )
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
    return prompts


def warn_of_numbers(prompts: dict[str, str]) -> None:
    if plain := [prompt for prompt in prompts.values() if is_integer(prompt)]:
        note(
            f"warning: labels such as {plain[:_SHOWN_LABELS]} mean nothing to a pretrained model. "
            f"It starts better if you describe each, as in --prompt '{plain[0]}=a bad review'."
        )
