"""Train a controller that balances a pole, in a simulator that is written in NumPy.

The closure returns each episode's return. Run ``python examples/cartpole.py``.
"""

import argparse
from collections.abc import Callable
from functools import partial

import numpy as np
import torch
from torch import Tensor, nn

from torch_slba import LayerwiseSLBA

#: From observations, shaped (episodes, features), to one action for each episode.
Policy = Callable[[np.ndarray], np.ndarray]


def balance_pole(policy: Policy, episodes: int, random: np.random.Generator) -> np.ndarray:
    """The ticks, of 100, for which the pole stays up. The push is left or right, and noisy."""
    state = random.uniform(-0.05, 0.05, (episodes, 4))
    alive, returns = np.ones(episodes, bool), np.zeros(episodes)
    for gust in random.normal(size=(100, episodes)):
        force = np.where(policy(state) > 0, 10, -10) + 2 * gust
        _, speed, angle, spin = state.T
        sin, cos = np.sin(angle), np.cos(angle)
        push = (force + 0.05 * spin**2 * sin) / 1.1
        turn = (9.8 * sin - cos * push) / (2 / 3 - cos**2 / 22)
        change = np.array([speed, push - turn * cos / 22, spin, turn]).T
        state = state + 0.02 * alive[:, None] * change
        alive &= (abs(state[:, 0]) < 2.4) & (abs(state[:, 2]) < 0.21)
        returns += alive
        if not alive.any():
            break
    return returns


@torch.no_grad()
def returns(model: nn.Module, episodes: int, seed: int) -> Tensor:
    def policy(states: np.ndarray) -> np.ndarray:
        return model(torch.from_numpy(states).float())[:, 0].numpy()

    return torch.from_numpy(balance_pole(policy, episodes, np.random.default_rng(seed)))


def draw(means: list[float], path: str) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(5, 3), layout="constrained")
    axes = figure.subplots()
    axes.plot(means)
    axes.set(xlabel="Step", ylabel="Mean return of 8 new episodes", ylim=(0, 105))
    figure.savefig(path)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--steps", type=int, default=30)
    parser.add_argument("--picture", metavar="FILE", help="needs matplotlib")
    options = parser.parse_args()
    torch.manual_seed(0)
    model = nn.Sequential(nn.Linear(4, 16), nn.Tanh(), nn.Linear(16, 1))
    optimizer = LayerwiseSLBA(model, maximize=True)
    scheduler = torch.optim.lr_scheduler.LinearLR(optimizer, 1.0, 0.0, options.steps)
    means = []
    for step in range(options.steps):
        # All calls of one step play the same episodes.
        means.append(float(optimizer.step(partial(returns, model, 8, step))))
        scheduler.step()
    print(f"Mean return, of 100: {returns(model, 200, options.steps).mean():.1f}")
    if options.picture:
        draw(means, options.picture)


if __name__ == "__main__":
    main()
