"""A network that reads upright digits, and digits that have been turned by 30°.

The images are the UCI optical digits (Alpaydin and Kaynak) that ship with scikit-learn.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import geoopt
import numpy as np
import torch
from scipy import ndimage
from sklearn.datasets import load_digits
from torch import Tensor, nn
from torch.nn.functional import cross_entropy

TRAINING_IMAGES = 1300


@dataclass(frozen=True)
class Digits:
    """Flattened 8×8 images with pixels in [0, 1], and their labels."""

    images: Tensor
    labels: Tensor

    def batches(self, size: int = 64, seed: int = 0) -> Iterator[tuple[Tensor, Tensor]]:
        """Random minibatches of images and labels, without end."""
        generator = torch.Generator().manual_seed(seed)
        while True:
            rows = torch.randint(len(self.labels), (size,), generator=generator)
            yield self.images[rows], self.labels[rows]


class RotatedNetwork(nn.Module):
    """A frozen network with a trainable rotation in front of each of its two layers."""

    def __init__(self, network: nn.Sequential) -> None:
        super().__init__()
        self.first, _, self.second = network.requires_grad_(False)
        self.input_rotation = geoopt.ManifoldParameter(torch.eye(64), manifold=geoopt.Stiefel())
        self.hidden_rotation = geoopt.ManifoldParameter(torch.eye(64), manifold=geoopt.Stiefel())

    def forward(self, images: Tensor) -> Tensor:
        hidden = self.first(images @ self.input_rotation).relu()
        return self.second(hidden @ self.hidden_rotation)


def load_split(degrees: float = 0.0) -> tuple[Digits, Digits]:
    """1,300 images to train on and 497 held out, all turned by ``degrees``."""
    digits = load_digits()
    turned = ndimage.rotate(digits.images / 16, degrees, axes=(1, 2), reshape=False, order=1)
    order = np.random.RandomState(0).permutation(len(turned))
    images = torch.tensor(turned, dtype=torch.float32).flatten(1)[order]
    labels = torch.tensor(digits.target)[order]
    return (
        Digits(images[:TRAINING_IMAGES], labels[:TRAINING_IMAGES]),
        Digits(images[TRAINING_IMAGES:], labels[TRAINING_IMAGES:]),
    )


def pretrained_network() -> nn.Sequential:
    """A 64-64-10 ReLU network, trained by backpropagation on upright images. Always the same."""
    upright, _ = load_split()
    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(0)
        network = nn.Sequential(nn.Linear(64, 64), nn.ReLU(), nn.Linear(64, 10))
    optimizer = torch.optim.Adam(network.parameters(), lr=0.01, weight_decay=1e-4)
    for _ in range(300):
        optimizer.zero_grad()
        cross_entropy(network(upright.images), upright.labels).backward()
        optimizer.step()
    optimizer.zero_grad()
    return network


def load_task() -> tuple[RotatedNetwork, Digits, Digits]:
    """The model to fine-tune, the turned images to train on, and those held out."""
    return RotatedNetwork(pretrained_network()), *load_split(degrees=30)


@torch.no_grad()
def evaluate(model: nn.Module, digits: Digits) -> tuple[float, float]:
    """The model's mean loss and its accuracy."""
    logits = model(digits.images)
    accuracy = (logits.argmax(-1) == digits.labels).float().mean()
    return cross_entropy(logits, digits.labels).item(), accuracy.item()
