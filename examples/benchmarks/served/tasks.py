"""The tasks. Each is built for one method, on the quantized file or on the float model.

`served` trains the file. `layerwise` and `adam` train all linear layers of the float model. `head`
trains the last layer alone, with Adam.
"""

from copy import deepcopy
from functools import cache, partial
from pathlib import Path

import torch
from torch import Tensor, nn
from torch.nn.functional import cross_entropy

from examples.digits_task import Digits, evaluate, load_split

from ..language import data, models, tasks
from ..problems.base import Task
from . import files

GPT2 = "distilbert/distilgpt2", tasks.CAUSAL


def open_file(path: Path, **settings: str) -> nn.Module:
    from torch_slba.integrations.onnxruntime import OnnxModel

    return OnnxModel(path, **settings)


class ServedLabeller(nn.Module):
    """As `models.Labeller`, on the int8 file."""

    def __init__(self, classes: int, pools: bool) -> None:
        super().__init__()
        self.encoder, self.pools = open_file(files.minilm()), pools
        self.classifier = nn.Linear(384, classes)

    def forward(self, input_ids: Tensor, attention_mask: Tensor) -> Tensor:
        states = self.encoder(input_ids, attention_mask, torch.zeros_like(input_ids))
        if self.pools:
            mask = attention_mask[..., None]
            states = (states * mask).sum(1) / mask.sum(1)
        return self.classifier(states)


@cache
def labelled(name: str, paths: tuple[Path, ...]) -> tuple[list, list, int]:
    """The examples to train on, those held out, and the number of classes."""
    files.minilm()
    if name == "pos":
        return tasks.tagged_words(paths)
    classes, encode = [*data.PROMPTS[name]], partial(tasks.labelled, tasks.ENCODER, "AutoModel")
    return *(encode(data.read_labelled(path, classes)) for path in paths), len(classes)


def labelling(name: str, paths: tuple[Path, ...], method: str, seed: int) -> Task:
    training, held_out, classes = labelled(name, paths)
    torch.manual_seed(seed)
    if method in ("served", "head"):
        model = ServedLabeller(classes, pools=name != "pos")
        model.encoder.requires_grad_(method == "served")
    else:
        model = models.Labeller(models.copy_of(tasks.ENCODER, "AutoModel"), classes, name != "pos")
        models.all_linear(model.encoder)

    def logits(batch: tasks.Batch) -> Tensor:
        return model(input_ids=batch.tokens, attention_mask=batch.mask)

    return tasks.supervised(model.eval(), logits, training, held_out, 16, seed)


@cache
def gpt2_file(paths: tuple[Path, ...], vocabulary: str) -> Path:
    kept = tasks.answers(*GPT2, data.read_e2e, paths, vocabulary)[2]
    return files.in_four_bits(models.copy_of(*GPT2, kept))


def untie_head(model: nn.Module) -> None:
    model.lm_head.weight = nn.Parameter(model.lm_head.weight.clone())


def describing(paths: tuple[Path, ...], vocabulary: str, method: str, seed: int) -> Task:
    if method != "served":
        unfreeze = untie_head if method == "head" else models.all_linear
        return tasks.generation(*GPT2, data.read_e2e, unfreeze, seed, paths, 8, vocabulary)
    training, held_out, _ = tasks.answers(*GPT2, data.read_e2e, paths, vocabulary)
    model = open_file(gpt2_file(paths, vocabulary), method="rotations")
    return tasks.supervised(model, lambda batch: model(batch.tokens), training, held_out, 8, seed)


def as_images(digits: Digits, shift: int = 0) -> Digits:
    images = nn.functional.pad(digits.images.view(-1, 1, 8, 8), (shift, -shift, shift, -shift))
    return Digits(images, digits.labels)


@cache
def digit_reader() -> tuple[nn.Module, Path]:
    """A network that Adam has trained on centred digits, and its file, calibrated on those."""
    torch.manual_seed(0)
    layers = nn.Conv2d(1, 16, 3, padding=1), nn.ReLU(), nn.Conv2d(16, 32, 3, 2, 1), nn.ReLU()
    network, centred = nn.Sequential(*layers, nn.Flatten(), nn.Linear(512, 10)), load_split()[0]
    optimizer, centred = torch.optim.Adam(network.parameters(), 3e-3), as_images(centred)
    for _, (images, labels) in zip(range(400), centred.batches(), strict=False):
        optimizer.zero_grad()
        cross_entropy(network(images), labels).backward()
        optimizer.step()
    optimizer.zero_grad()
    return network, files.in_static_int8(network, centred.images)


def shifted_digits(method: str, seed: int) -> Task:
    """The digits now lie one pixel lower and further right."""
    (network, path), (training, held_out) = digit_reader(), (as_images(d, 1) for d in load_split())
    model = open_file(path) if method == "served" else deepcopy(network)
    if method == "head":
        model[:-1].requires_grad_(False)

    def losses(images: Tensor, labels: Tensor) -> Tensor:
        return cross_entropy(model(images), labels, reduction="none")

    closures = (partial(losses, *batch) for batch in training.batches(64, seed))
    return Task(model, closures, partial(evaluate, model, held_out))
