"""Two real gloo processes on loopback. Each runs every case, and the test compares them."""

import itertools
import math
import warnings
from functools import partial

import pytest
import torch
import torch.distributed as dist
from optimizers.toy import Toy, same, train, weights
from processes import run_on_two_ranks

from torch_slba import SLBA, AdaptiveSLBA, TensorBoardMonitor

OPTIMIZERS = {"fixed": partial(SLBA, lr=0.005), "adaptive": AdaptiveSLBA}


def shard_loss(model, rank):
    return (model() + (0.2 - 0.5 * rank) * model.offset.sum()).double()


def data_parallel(make, rank, dtype):
    """The ranks start from different weights and seeds."""
    model = Toy(dtype)
    model.offset.data += rank
    optimizer = make(model.parameters(), seed=rank, kappa=1e3)
    return train(optimizer, partial(shard_loss, model, rank), 10), weights(model)


def whole_batch(make, dtype):
    model = Toy(dtype)
    optimizer = make(model.parameters(), seed=0, kappa=1e3)
    losses = train(optimizer, lambda: (shard_loss(model, 0) + shard_loss(model, 1)) / 2, 10)
    return losses, weights(model)


def trouble_on_rank_1(make, rank, trouble):
    model, calls, errors = Toy(), itertools.count(), []
    optimizer = make(model.parameters())
    for _ in range(6):
        try:
            optimizer.step(lambda: trouble() if next(calls) == 12 and rank else model())
        except (RuntimeError, ZeroDivisionError) as error:
            errors.append(type(error).__name__)
    return weights(model), optimizer.steps, optimizer.report().skipped_steps, errors


def rows_of_each_rank(make, rank):
    """Rank 1 looks up nothing in the second step."""
    torch.manual_seed(0)
    table = torch.nn.Embedding(6, 2, padding_idx=0)
    before, optimizer = table.weight.detach().clone(), make(table.parameters())
    optimizer.step(lambda: table(torch.tensor([0, 1 + rank])).sum())
    optimizer.step(lambda: 0.0 if rank else table(torch.tensor([0, 4])).sum())
    return table.weight.detach() - before


def alone(make, **settings):
    model = Toy()
    optimizer = make(model.parameters(), **settings)
    return train(optimizer, model, 10), weights(model), optimizer.evaluations


def worker(folder):
    warnings.simplefilter("ignore")
    rank, results = dist.get_rank(), {}
    for name, make in OPTIMIZERS.items():
        for dtype in (torch.float32, torch.bfloat16):
            results[name, str(dtype)] = data_parallel(make, rank, dtype)
        results[name, "nan"] = trouble_on_rank_1(make, rank, lambda: math.nan)
        results[name, "raise"] = trouble_on_rank_1(make, rank, lambda: 1 / 0)
        results[name, "rows"] = rows_of_each_rank(make, rank)
        results[name, "off"] = alone(make, seed=rank, distributed="off")
    for probes in (8, 5):
        results[probes] = alone(AdaptiveSLBA, seed=rank, probes=probes, distributed="probes")
    model = Toy()
    optimizer = AdaptiveSLBA(model.parameters())
    with TensorBoardMonitor(optimizer, folder / "logs"):
        optimizer.step(model)
    with pytest.raises(ValueError, match="different parameters"):
        AdaptiveSLBA([torch.nn.Parameter(torch.zeros(2 + rank))]).step(lambda: 0.0)
    torch.save(results, folder / f"{rank}.pt")


def test_two_ranks(tmp_path):
    # One test, so that parallel test workers do not each launch the processes.
    run_on_two_ranks(worker, tmp_path)
    ranks = [torch.load(tmp_path / f"{rank}.pt") for rank in (0, 1)]
    for (name, make), (rank, results) in itertools.product(OPTIMIZERS.items(), enumerate(ranks)):
        for dtype in (torch.float32, torch.bfloat16):
            assert same(results[name, str(dtype)], whole_batch(make, dtype))
        assert same(results[name, "off"], alone(make, seed=rank))
        assert same(results[name, "rows"], ranks[0][name, "rows"])
        assert results[name, "rows"].any(1).nonzero().flatten().tolist() == [1, 2, 4]
        for case in ("nan", "raise"):
            assert same(results[name, case][0], ranks[0][name, case][0])
        assert results[name, "nan"][1:] == (6, 1, [])
        assert results[name, "raise"][1:] == (5, 0, [("RuntimeError", "ZeroDivisionError")[rank]])

    for probes, results in itertools.product((8, 5), ranks):
        *expected, evaluations = alone(AdaptiveSLBA, seed=0, probes=probes)
        assert same(results[probes][:2], expected)
        assert results[probes][2] == evaluations - 10 * (probes // 2)
    assert len(list((tmp_path / "logs").iterdir())) == 1
