"""Teachers and students, and ways to compare a move with the gradient."""

import math
from copy import deepcopy
from functools import reduce
from itertools import pairwise
from operator import getitem

import torch
from torch import nn

from torch_slba import LayerwiseSLBA, add_rotations
from torch_slba.optimizers.checkpoint import unpack_growing


def mlp(*widths, dtype=torch.float32):
    layers = [nn.Linear(a, b, dtype=dtype) for a, b in pairwise(widths)]
    return nn.Sequential(*(each for layer in layers for each in (layer, nn.Tanh())))[:-1]


def mixed_model():
    model = nn.Sequential(nn.Embedding(9, 4), nn.Linear(4, 4), nn.LayerNorm(4), nn.Dropout(0.1))
    model.extend([nn.PReLU(), nn.Linear(4, 9)])
    add_rotations(model, "1", block_size=2)
    return model.requires_grad_()


def routes(optimizer):
    """The rows of its summary: how each parameter is trained, its signal, and why."""
    rows = [line.split("|") for line in optimizer.summary().splitlines() if line.startswith("| `")]
    return {row[1].strip(" `"): [cell.strip() for cell in row[4:7]] for row in rows}


def saved(optimizer, *names):
    """A field of its saved state."""
    return reduce(
        getitem, names, unpack_growing(optimizer.state_dict()["param_groups"][0]["run"]["sites"])
    )


def squared_errors(model, inputs, targets):
    return lambda: (model(inputs) - targets).square().flatten(1).mean(1)


def rippled_errors(model, inputs):
    """The ripples' curvature suggests a step that is far too short."""

    def closure():
        outputs = model(inputs)
        errors = (outputs - 3 * inputs[..., : outputs.shape[-1]]).square()
        return (errors + (300 * outputs).sin() / 15).flatten(1).mean(1)

    return closure


def train(optimizer, closures, steps):
    """With a linear decay. ``closures`` gives one for each step."""
    rates = [group["lr"] for group in optimizer.param_groups]
    for step in range(steps):
        for group, lr in zip(optimizer.param_groups, rates, strict=True):
            group["lr"] = lr * (1 - step / steps)
        optimizer.step(closures())


def disturbed(model, names=None, size=0.5):
    """A copy with other values in these parameters, on their manifolds."""
    teacher = deepcopy(model).requires_grad_(False)
    for name, parameter in teacher.named_parameters():
        if names is None or name in names:
            parameter += (
                size * (parameter.square().mean().sqrt() or 1) * torch.randn_like(parameter)
            )
            if hasattr(parameter, "manifold"):
                parameter.proj_()
    return teacher


def remaining_share(model, teacher, draw, steps=60, **settings):
    """The share of the held-out error that is left after imitating the teacher."""

    def closures():
        inputs = draw()
        with torch.no_grad():
            return squared_errors(model, inputs, teacher(inputs))

    held_out = [closures() for _ in range(4)]
    with torch.no_grad():
        before = sum(closure().mean() for closure in held_out)
        train(LayerwiseSLBA(model, seed=0, **settings), closures, steps)
        return float(sum(closure().mean() for closure in held_out) / before)


def settled_moves(model, closure, parameter, steps=120, **settings):
    """Tiny moves, stacked. A finite κ lets the metric settle, and this one adds no noise."""
    optimizer, points = LayerwiseSLBA(model, lr=1e-7, kappa=1e60, seed=0, **settings), []
    for _ in range(50 + steps):
        optimizer.step(closure)
        points.append(parameter.detach().clone())
    return torch.stack(points[49:]).diff(dim=0)


def cosine(first, second):
    return float(nn.functional.cosine_similarity(first.flatten(), second.flatten(), dim=0))


def damped_moment(inputs):
    moment = inputs.T @ inputs / len(inputs)
    return (moment + moment.diagonal().mean() * torch.eye(len(moment))).numpy()


def assert_parallel(moves, expected):
    """The mean move is a positive multiple of the expected one, within its standard error."""
    unit = torch.as_tensor(expected).flatten()
    unit, moves = unit / unit.norm(), moves.flatten(1)
    along = moves @ unit
    across = moves - along[:, None] * unit
    error = across.var(0).sum().sqrt() / math.sqrt(len(moves))
    assert along.mean() > 20 * error
    assert across.mean(0).norm() < 2 * error


def correlated_inputs(count, width):
    return torch.randn(count, width, dtype=torch.float64) * torch.linspace(0.3, 3, width) + 2


def gradient(closure, parameter):
    return torch.autograd.grad(closure().mean(), parameter)[0].numpy()


def reads_mean_only(optimizer):
    """For its parameters, whether the summary says that their rows follow no example."""
    return {"follow no example" in why for _, _, why in routes(optimizer).values()}
