"""Train a network of spiking neurons on digits, with no surrogate gradient.

A neuron charges, leaks, and fires when it passes its threshold, so the loss is a staircase in the
first layer's weights. Run ``python -m examples.spiking``.
"""

import argparse
from collections.abc import Callable

import torch
from torch import Tensor, nn
from torch.nn.functional import cross_entropy

from examples.digits_task import evaluate, load_split
from torch_slba import LayerwiseSLBA

TICKS = 10


class SpikingNetwork(nn.Module):
    """Leaky integrate-and-fire neurons, and a linear head on their rates."""

    def __init__(self, fire: Callable[[Tensor], Tensor] = lambda excess: (excess > 0).float()):
        super().__init__()
        self.synapses, self.head, self.fire = nn.Linear(64, 64), nn.Linear(64, 10), fire

    def spikes(self, images: Tensor) -> Tensor:
        """Shaped (ticks, images, neurons)."""
        current, voltage, spikes = self.synapses(images), 0.0, []
        for _ in range(TICKS):
            voltage = 0.9 * voltage + current
            spikes.append(self.fire(voltage - 1))
            voltage = voltage - spikes[-1]
        return torch.stack(spikes)

    def forward(self, images: Tensor) -> Tensor:
        return self.head(self.spikes(images).mean(0))


def draw(accuracies: dict[int, float], spikes: Tensor, path: str) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(8, 3), layout="constrained")
    curve, raster = figure.subplots(1, 2)
    curve.plot(accuracies.keys(), accuracies.values())
    curve.set(xlabel="Step", ylabel="Held-out accuracy", ylim=(0, 1))
    raster.scatter(*(spikes.nonzero().T + 1), marker="_")
    raster.set(xlabel="Tick", ylabel="Neuron", title="The spikes for one digit")
    figure.savefig(path)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--steps", type=int, default=300)
    parser.add_argument("--picture", metavar="FILE")
    options = parser.parse_args()
    torch.manual_seed(0)
    model, (training, held_out) = SpikingNetwork(), load_split()
    optimizer = LayerwiseSLBA(model)
    scheduler = torch.optim.lr_scheduler.LinearLR(optimizer, 1.0, 0.0, options.steps)
    accuracies = {0: evaluate(model, held_out)[1]}
    for step, (x, y) in zip(range(1, options.steps + 1), training.batches(), strict=False):
        optimizer.step(lambda x=x, y=y: cross_entropy(model(x), y, reduction="none"))
        scheduler.step()
        if step % 10 == 0 or step == options.steps:
            accuracies[step] = evaluate(model, held_out)[1]
    print(optimizer.summary())
    print(f"Held-out accuracy: {accuracies[options.steps]:.1%}")
    if options.picture:
        draw(accuracies, model.spikes(held_out.images[:1])[:, 0], options.picture)


if __name__ == "__main__":
    main()
