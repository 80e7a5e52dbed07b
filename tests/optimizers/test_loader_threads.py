"""A thread that loads the next batch draws from the global generators while a step runs."""

import random
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import torch
from torch import nn

from torch_slba import AdaptiveSLBA, LayerwiseSLBA

DRAWS = {"torch": lambda: float(torch.rand(())), "python": random.random, "numpy": np.random.rand}


@pytest.mark.parametrize("source", DRAWS)
@pytest.mark.parametrize("call", [1, 2, 3])
@pytest.mark.parametrize("has_dropout", [False, True])
@pytest.mark.parametrize("kind", [LayerwiseSLBA, AdaptiveSLBA])
@pytest.mark.filterwarnings("ignore:The closure gave different losses")
def test_its_batches_do_not_repeat(kind, has_dropout, call, source):
    model = nn.Sequential(nn.Dropout(0.5 * has_dropout), nn.Linear(4, 1))
    optimizer = kind(model) if kind is LayerwiseSLBA else kind(model.parameters())
    inputs, drawn, calls = torch.randn(8, 4), [], []

    def closure():
        calls.append(None)
        if len(calls) == call:
            drawn.append(loader.submit(DRAWS[source]).result())
        losses = model(inputs).square()
        return losses if kind is LayerwiseSLBA else losses.mean()

    with ThreadPoolExecutor(1) as loader:
        for _ in range(4):
            calls.clear()
            optimizer.step(closure)
            drawn.append(loader.submit(DRAWS[source]).result())
    assert len(set(drawn)) == 8
