"""Parameters are cut into blocks, so that a step needs one copy and bounded temporaries."""

import weakref

import geoopt
import pytest
import torch
from optimizers.toy import train
from torch import nn
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

from torch_slba import SLBA, AdaptiveSLBA
from torch_slba.chart import blocks, chart, layout


@pytest.fixture
def small_blocks(monkeypatch):
    for module in (blocks, chart, layout):
        monkeypatch.setattr(module, "BLOCK_ENTRIES", 1024)


class LiveBytes(TorchDispatchMode):
    """The most memory held at once by tensors that torch's operators made."""

    def __init__(self, existing):
        super().__init__()
        self.sizes = {tensor.untyped_storage()._cdata: 0 for tensor in existing}
        self.peak = 0

    def __torch_dispatch__(self, operator, types, args=(), kwargs=None):
        result = operator(*args, **(kwargs or {}))
        for storage in (t.untyped_storage() for t in tree_leaves(result) if torch.is_tensor(t)):
            if storage._cdata not in self.sizes:
                self.sizes[storage._cdata] = storage.nbytes()
                weakref.finalize(storage, self.sizes.pop, storage._cdata)
        self.peak = max(self.peak, sum(self.sizes.values()))
        return result


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
@pytest.mark.parametrize(
    "build",
    [
        lambda p: SLBA(p, kappa=10.0),
        lambda p: AdaptiveSLBA(p, kappa=10.0),
        lambda p: AdaptiveSLBA(p, probes=24),
    ],
    ids=["fixed", "adaptive", "many-probes"],
)
def test_a_step_holds_one_copy_and_bounded_temporaries(build, dtype):
    plain = nn.Parameter(torch.zeros(4096, 2048, dtype=dtype))
    with LiveBytes([plain]) as live:
        build([plain]).step(lambda: (plain[0].float() - 1).square().sum())
    one_copy, block = 4 * plain.numel(), 4 * blocks.BLOCK_ENTRIES
    assert one_copy <= live.peak <= one_copy + 14 * block


def test_a_tall_matrix_builds_no_square_one(make):
    point = geoopt.ManifoldParameter(torch.eye(4000, 2), manifold=geoopt.Stiefel())
    with LiveBytes([point]) as live:
        make([point]).step(lambda: point[5].sum())
    assert live.peak < 4000**2


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
def test_every_block_moves_on_noise_of_its_own(make, small_blocks, dtype):
    plain = nn.Parameter(torch.zeros(3, 2, 1024, dtype=dtype))
    turns = torch.eye(4, dtype=dtype).repeat(3, 100, 1, 1)
    turns = geoopt.ManifoldParameter(turns, manifold=geoopt.Stiefel())
    optimizer = make([plain, turns], chains=3)
    train(optimizer, lambda: plain.float().sum((1, 2)) + turns[..., 0, 1].float().sum(1), 3)
    correlations = torch.corrcoef(plain.detach().float().view(6, -1)) - torch.eye(6)
    assert correlations.abs().max() < 5 / 1024**0.5
    assert (turns - torch.eye(4)).abs().amax((2, 3)).min() > 0
    assert optimizer.report().constraint_error < 1e-6


def test_the_dither_drawn_again_is_the_one_that_was_probed(make, small_blocks):
    """Otherwise the move would be unrelated to the measurements, and would not descend."""
    plain = nn.Parameter(torch.zeros(3000, dtype=torch.float64))
    gradient = torch.randn(3000, dtype=torch.float64) / 3000**0.5
    losses = torch.stack(train(make([plain]), lambda: plain @ gradient, 60))
    falls = -losses.diff()
    assert falls.mean() > 4 * falls.std() / len(falls) ** 0.5
