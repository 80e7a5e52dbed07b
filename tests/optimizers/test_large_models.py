"""Parameters are cut into blocks, so that a step needs one copy and bounded temporaries."""

import math
import weakref
from collections import Counter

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


class DeviceWork(TorchDispatchMode):
    """Counts what would be kernels, copies from the host and waits for it on an accelerator."""

    def __init__(self, monkeypatch):
        super().__init__()
        self.counts = Counter()
        for owner, name, kind in (
            *((torch, name, "copies") for name in ("as_tensor", "tensor", "from_numpy")),
            (torch.Tensor, "new_tensor", "copies"),
            *((torch.Tensor, name, "waits") for name in ("tolist", "numpy")),
        ):
            monkeypatch.setattr(owner, name, self.counting(getattr(owner, name), kind))

    def counting(self, function, kind):
        return lambda *args, **kwargs: self.counts.update([kind]) or function(*args, **kwargs)

    def __torch_dispatch__(self, operator, types, args=(), kwargs=None):
        name = operator.overloadpacket.__name__
        if name in ("_local_scalar_dense", "equal", "nonzero"):
            self.counts["waits"] += 1
        elif not (operator.is_view or "empty" in name or "record_function" in name):
            self.counts["kernels"] += 1
        return operator(*args, **(kwargs or {}))


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
@pytest.mark.parametrize("kappa", [math.inf, 1e3])
def test_a_large_step_asks_little_of_a_device(make, small_blocks, monkeypatch, dtype, kappa):
    """With blocks 256 times smaller, these are cut as 96 matrices of 1024 × 1024 would be."""
    matrices = [nn.Parameter(torch.zeros(64, 64, dtype=dtype)) for _ in range(96)]
    optimizer = make(matrices, kappa=kappa)
    optimizer.step(lambda: matrices[0][0, 0])
    earlier = optimizer.evaluations
    with DeviceWork(monkeypatch) as work:
        optimizer.step(lambda: matrices[0][0, 0])
    evaluations = optimizer.evaluations - earlier
    assert work.counts["kernels"] <= 5200
    assert work.counts["copies"] <= 2 * evaluations
    assert work.counts["waits"] <= evaluations


def test_larger_blocks_stay_a_small_share_of_the_model(make, small_blocks):
    matrices = [nn.Parameter(torch.zeros(64, 64)) for _ in range(96)]
    with LiveBytes(matrices) as live:
        make(matrices, kappa=10.0).step(lambda: matrices[0][0, 0])
    assert live.peak <= 1.25 * 4 * 96 * 64 * 64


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
