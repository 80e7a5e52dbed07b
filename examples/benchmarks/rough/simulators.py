"""Controllers in NumPy simulators. A call of a closure gives one return for each episode."""

from collections.abc import Callable
from functools import partial
from itertools import count

import numpy as np
import torch
from torch import Tensor, nn

from examples.cartpole import Policy, balance_pole

from ..problems.base import Task

#: Gives the returns of this many episodes.
Simulator = Callable[[Policy, int, np.random.Generator], np.ndarray]

EPISODES, HELD_OUT_EPISODES = 8, 200


def swing_up(policy: Policy, episodes: int, random: np.random.Generator) -> np.ndarray:
    """Minus the cost of 50 ticks. The motor is too weak to lift the pendulum without a swing."""
    angle, spin = random.uniform(-np.pi, np.pi, episodes), random.uniform(-1, 1, episodes)
    returns = np.zeros(episodes)
    for _ in range(50):
        sin = np.sin(angle)
        torque = 2 * policy(np.array([np.cos(angle), sin, spin / 4]).T).clip(-1, 1)
        tilt = (angle + np.pi) % (2 * np.pi) - np.pi
        returns -= tilt**2 + 0.1 * spin**2 + 0.001 * torque**2
        spin = (spin + 0.1 * (15 * sin + 3 * torque)).clip(-8, 8)
        angle = angle + 0.1 * spin
    return returns


def control(simulator: Simulator, features: int, seed: int, repeats: bool = True) -> Task:
    """The score is the mean return. If it ``repeats``, a step's calls share their episodes."""
    torch.manual_seed(seed)
    model = nn.Sequential(nn.Linear(features, 16), nn.Tanh(), nn.Linear(16, 1))

    def policy(observations: np.ndarray) -> np.ndarray:
        return model(torch.from_numpy(observations).float())[:, 0].numpy()

    @torch.no_grad()
    def losses(source: object, episodes: int = EPISODES) -> Tensor:
        return -torch.from_numpy(simulator(policy, episodes, np.random.default_rng(source)))

    def evaluate() -> tuple[float, float]:
        loss = float(losses(2**31, HELD_OUT_EPISODES).mean())
        return loss, -loss

    own = np.random.default_rng(seed)
    closures = (partial(losses, (seed, step) if repeats else own) for step in count())
    return Task(model, closures, evaluate)


cartpole = partial(control, balance_pole, 4)
pendulum = partial(control, swing_up, 3)
