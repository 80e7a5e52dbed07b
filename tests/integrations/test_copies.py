from collections import namedtuple
from dataclasses import dataclass

import numpy as np
import pytest
import torch
from transformers import BatchEncoding

from torch_slba.integrations._copies import copy_batch

Pair = namedtuple("Pair", "x name")


@dataclass(frozen=True)
class Record:
    x: torch.Tensor


class Graph:
    def __init__(self, x):
        self.x = x

    def to(self, device):
        return Graph(self.x.to(device))


@pytest.mark.parametrize(
    ("wrap", "unwrap"),
    [
        (lambda x: {"views": [x, "text"]}, lambda batch: batch["views"][0]),
        (lambda x: BatchEncoding({"x": x}), lambda batch: batch.pop("x")),
        (lambda x: (x.numpy(),), lambda batch: batch[0]),
        (lambda x: Pair(x, "text"), lambda batch: batch.x),
        (Record, lambda batch: batch.x),
        (Graph, lambda batch: batch.x),
    ],
)
def test_changing_a_copy_leaves_the_batch_alone(wrap, unwrap):
    batch = wrap(torch.ones(3))
    twin = copy_batch(batch)
    assert type(twin) is type(batch)
    values = unwrap(twin)
    assert np.array_equal(values, [1, 1, 1])
    values *= 0
    assert np.array_equal(unwrap(batch), [1, 1, 1])
