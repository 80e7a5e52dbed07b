"""The tasks. A seed picks the batches and any new weights; the held-out examples never change."""

import random
from collections.abc import Callable, Iterator
from functools import cache, partial
from pathlib import Path
from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.functional import cross_entropy
from torch.nn.utils.rnn import pad_sequence

from ..problems.base import Task
from . import data, models

ENCODER = "sentence-transformers/all-MiniLM-L6-v2"
CAUSAL, SEQ2SEQ = "AutoModelForCausalLM", "AutoModelForSeq2SeqLM"
HELD_OUT_ANSWERS, HELD_OUT_LABELLED = 64, 128
#: The label of a prompt's token, of padding, and of a word's later pieces.
IGNORED = -100


class Example(NamedTuple):
    tokens: Tensor
    #: One for each token of the model's output, or a single class.
    labels: Tensor


class Batch(NamedTuple):
    tokens: Tensor
    mask: Tensor
    labels: Tensor

    @classmethod
    def of(cls, examples: list[Example]) -> "Batch":
        tokens, labels = zip(*examples, strict=True)
        pad = partial(pad_sequence, batch_first=True)
        mask = pad([torch.ones_like(row) for row in tokens])
        stacked = pad(labels, padding_value=IGNORED) if labels[0].ndim else torch.stack(labels)
        return cls(pad(tokens), mask, stacked)


def by_length(rows: list[Example], size: int) -> list[list[Example]]:
    ordered = sorted(rows, key=lambda row: len(row.tokens))
    return [ordered[start : start + size] for start in range(0, len(rows), size)]


def endless_batches(rows: list[Example], size: int, seed: int) -> Iterator[list[Example]]:
    """Random batches, each of similar lengths so that little of the work is padding."""
    generator = random.Random(seed)
    while True:
        yield from generator.sample(by_length(generator.choices(rows, k=4 * size), size), 4)


def uniform_batches(rows: list[Example], size: int, seed: int) -> Iterator[list[Example]]:
    """Random batches of any lengths."""
    generator = torch.Generator().manual_seed(seed)
    while True:
        yield [rows[index] for index in torch.randint(len(rows), (size,), generator=generator)]


def sample(rows: list, count: int) -> list:
    return random.Random(0).sample(rows, min(count, len(rows)))


def supervised(
    model: nn.Module,
    logits: Callable[[Batch], Tensor],
    training: list[Example],
    held_out: list[Example],
    size: int,
    seed: int,
    rescales: bool = True,
    batches: Callable = endless_batches,
) -> Task:
    """The cross-entropy of the labels that are not ignored.

    If it ``rescales`` the losses, their mean is the usual loss: that over the labels that count.
    """

    def each_loss(scores: Tensor, labels: Tensor) -> Tensor:
        return cross_entropy(scores.flatten(0, -2), labels.flatten(), reduction="none")

    def losses(batch: Batch) -> Tensor:
        share = (batch.labels != IGNORED).float().mean() if rescales else 1
        return each_loss(logits(batch), batch.labels).view_as(batch.labels) / share

    @torch.no_grad()
    def evaluate() -> tuple[float, float]:
        total = right = count = 0
        for batch in map(Batch.of, by_length(held_out, size)):
            scores = logits(batch)
            total += each_loss(scores, batch.labels).sum().item()
            right += (scores.argmax(-1) == batch.labels).sum().item()
            count += (batch.labels != IGNORED).sum().item()
        return total / count, right / count

    closures = (partial(losses, Batch.of(rows)) for rows in batches(training, size, seed))
    return Task(model, closures, evaluate)


def encode_pair(tokenizer, kind: str, prompt: str, answer: str) -> Example:
    if kind == SEQ2SEQ:
        return Example(*(torch.tensor(tokenizer(text).input_ids) for text in (prompt, answer)))
    texts = [f"{prompt}\nAnswer:", f" {answer}"]
    asked, answered = tokenizer(texts, add_special_tokens=False).input_ids
    # Each position is labelled with the token that follows it.
    labels = [IGNORED] * (len(asked) - 1) + answered + [tokenizer.eos_token_id]
    return Example(torch.tensor(asked + answered), torch.tensor(labels))


@cache
def answers(
    name: str, kind: str, read: Callable, files: tuple[Path, ...], vocabulary: str
) -> tuple[list[Example], list[Example], Tensor | None]:
    """The examples to train on, those held out, and the tokens kept if the vocabulary is cut."""
    training, held_out = read(*files)
    encode = partial(encode_pair, models.load(name, kind)[1], kind)
    pairs = [*training, *sample(held_out, HELD_OUT_ANSWERS)]
    examples, kept = [encode(*pair) for pair in pairs], None
    if vocabulary == "used":
        # Token 0 pads, and starts T5's answers. It keeps its number.
        kept = torch.cat([torch.tensor([0]), *map(torch.cat, examples)]).clamp(min=0).unique()

        def renumber(tokens: Tensor) -> Tensor:
            return torch.where(tokens == IGNORED, IGNORED, torch.searchsorted(kept, tokens))

        examples = [Example(*map(renumber, example)) for example in examples]
    return examples[: len(training)], examples[len(training) :], kept


def generation(
    name: str,
    kind: str,
    read: Callable,
    unfreeze: Callable[[nn.Module], None],
    seed: int,
    files: tuple[Path, ...],
    size: int,
    vocabulary: str,
) -> Task:
    """The model learns to write each prompt's answer. Only the answer's tokens have a loss."""
    training, held_out, kept = answers(name, kind, read, files, vocabulary)
    model = models.copy_of(name, kind, kept)
    torch.manual_seed(seed)
    unfreeze(model)

    def logits(batch: Batch) -> Tensor:
        inputs = {"input_ids": batch.tokens, "attention_mask": batch.mask, "use_cache": False}
        if kind == SEQ2SEQ:
            inputs["decoder_input_ids"] = model.prepare_decoder_input_ids_from_labels(batch.labels)
        return model(**inputs).logits

    return supervised(model.eval(), logits, training, held_out, size, seed)


@cache
def tagged_words(files: tuple[Path, ...]) -> tuple[list[Example], list[Example], int]:
    """The first piece of each word has its tag. The last result is the number of tags."""
    tokenizer = models.load(ENCODER, "AutoModel")[1]
    training, held_out = map(data.read_tagged, files)
    tags = sorted({tag for sentence in training + held_out for _, tag in sentence})

    def encode(sentence: list[tuple[str, str]]) -> Example:
        pieces = tokenizer([word for word, _ in sentence], is_split_into_words=True)
        words = pieces.word_ids()
        labels = [
            IGNORED if word in (None, previous) else tags.index(sentence[word][1])
            for previous, word in zip([None, *words], words, strict=False)
        ]
        return Example(torch.tensor(pieces.input_ids), torch.tensor(labels))

    return [*map(encode, training)], [*map(encode, sample(held_out, HELD_OUT_LABELLED))], len(tags)


def labelled(name: str, kind: str, rows: list[tuple[str, int]]) -> list[Example]:
    """Texts and their classes, in the tokens of the model ``name``."""
    texts, labels = zip(*rows, strict=True)
    encoded = models.load(name, kind)[1](list(texts)).input_ids
    return [Example(*map(torch.tensor, pair)) for pair in zip(encoded, labels, strict=True)]


@cache
def questions(files: tuple[Path, ...]) -> tuple[list[Example], list[Example], int]:
    classes, encode = list(data.PROMPTS["trec"]), partial(labelled, ENCODER, "AutoModel")
    training, held_out = (data.read_labelled(file, classes) for file in files)
    return encode(training), encode(sample(held_out, HELD_OUT_LABELLED)), len(classes)


def labelling(
    examples: Callable,
    unfreeze: Callable[[nn.Module], None],
    seed: int,
    files: tuple[Path, ...],
    size: int,
) -> Task:
    """A part of the encoder and a new head learn a label for each word, or for each text."""
    training, held_out, classes = examples(files)
    encoder = models.copy_of(ENCODER, "AutoModel")
    unfreeze(encoder)
    torch.manual_seed(seed)
    model = models.Labeller(encoder, classes, pools=training[0].labels.ndim == 0).eval()

    def logits(batch: Batch) -> Tensor:
        return model(batch.tokens, batch.mask)

    return supervised(model, logits, training, held_out, size, seed)
