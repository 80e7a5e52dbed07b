"""The package against the plain reference, which has no cache, no sketch and no tape."""

from copy import deepcopy

import pytest
import torch
from guided_reference import GuidedReference, Network

from torch_slba import LayerwiseSLBA, add_rotations

#: The examples and tokens of a batch, and what else is special.
CASES = {
    "many rows": (8, 10),
    "frozen head": (8, 10),
    "rotations": (8, 10),
    "spikes": (8, 10),
    "fixed batch": (8, 10),
    "few rows": (4, 1),
    "one row": (1, 1),
}


@pytest.mark.parametrize("name", CASES)
def test_the_package_takes_the_references_steps(name):
    start = Network(blocks=2 if name == "one row" else 3).double()
    if name == "rotations":
        add_rotations(start, [f"writers.{index}" for index in range(3)], block_size=24)
    start.head.requires_grad_(name != "frozen head")
    model, copy = deepcopy(start), deepcopy(start)
    optimizer = LayerwiseSLBA(model, guided=True)
    reference = GuidedReference(list(copy.writers), copy.head)
    batches = torch.randn(13, *CASES[name], 12, dtype=torch.float64)
    for step, batch in enumerate(batches[[0] * 11 + [1, 2]] if name == "fixed batch" else batches):
        weight = 30 if name == "spikes" and step % 5 == 3 else 1
        losses = (
            optimizer.step(lambda batch=batch, weight=weight: weight * model.losses(batch)),
            reference.step(lambda batch=batch, weight=weight: weight * copy.losses(batch), batch),
        )
    assert float(losses[0]) == pytest.approx(float(losses[1]), rel=1e-4)
    for first, ours, theirs in zip(*(m.parameters() for m in (start, model, copy)), strict=True):
        assert (ours - theirs).norm() <= 1e-3 * (theirs - first).norm()
