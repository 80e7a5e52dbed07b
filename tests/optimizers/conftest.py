import functools

import pytest
import torch

from torch_slba import SLBA, AdaptiveSLBA, LayerwiseSLBA


@pytest.fixture(params=["fixed", "adaptive"])
def make(request):
    """Builds each optimizer in turn, at a rate that suits the small problems here."""
    if request.param == "fixed":
        return functools.partial(SLBA, lr=0.005, seed=0)
    return functools.partial(AdaptiveSLBA, seed=0)


class Recipe:
    """Builds one kind of optimizer for a model, and closures in the form that it takes."""

    def __init__(self, build, reduce):
        self._build, self._reduce = build, reduce

    def __call__(self, model, params=None, **settings):
        return self._build(model, params or model.parameters(), **{"seed": 0} | settings)

    def closure(self, errors, *arguments):
        """The mean square of ``errors(*arguments)``, which has one row for each example."""
        return lambda: self._reduce(errors(*arguments).flatten(1).square().mean(1))


RECIPES = {
    "fixed": Recipe(lambda _, params, **k: SLBA(params, **{"lr": 0.005} | k), torch.mean),
    "adaptive": Recipe(lambda _, params, **k: AdaptiveSLBA(params, **k), torch.mean),
    "layerwise": Recipe(LayerwiseSLBA, lambda losses: losses),
}


@pytest.fixture(params=RECIPES)
def any_optimizer(request):
    return RECIPES[request.param]


@pytest.fixture(params=[name for name in RECIPES if name != "fixed"])
def self_tuning(request):
    return RECIPES[request.param]
