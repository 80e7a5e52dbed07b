"""FSDP2 on two real processes. Each runs every case, and the tests compare them with one."""

import itertools

import pytest
import torch
import torch.distributed as dist
from processes import run_on_two_ranks
from rotations.rotation_cases import (
    ADAPTERS,
    OPTIMIZERS,
    TARGETS,
    TOKENS,
    adapt,
    fit,
    losses,
    tiny_llama,
    trainable,
    turn,
)
from torch.distributed.fsdp import fully_shard

from torch_slba import add_rotations, load_rotations, merge_rotations, save_rotations

RUNS = list(itertools.product(ADAPTERS, OPTIMIZERS))


def shard(model, keep_trainable_whole=True):
    ignored = set(trainable(model)) if keep_trainable_whole else None
    layers = [module for module in model.modules() if type(module).__name__.endswith("Layer")]
    for module in (*layers, model):
        fully_shard(module, ignored_params=ignored)
    return model


def trained(model, optimizer, tokens):
    return fit(model, optimizer, 2, tokens), [p.data.clone() for p in trainable(model)]


def refusal(call, *arguments):
    with pytest.raises(ValueError) as error:
        call(*arguments)
    return str(error.value)


def run_on_this_rank(folder):
    rank = dist.get_rank()
    own_half = TOKENS.chunk(2)[rank]
    results = {}
    for adapter, optimizer in RUNS:
        results[adapter, optimizer] = [
            trained(prepare(adapt(tiny_llama(), adapter)), optimizer, own_half)
            for prepare in (shard, lambda model: model)
        ]
        too_much = shard(adapt(tiny_llama(), adapter), keep_trainable_whole=False)
        results["sharded", adapter, optimizer] = refusal(fit, too_much, optimizer, 1)

    model = shard(tiny_llama(), keep_trainable_whole=False)
    losses(model)
    torch.manual_seed(0)
    turn(add_rotations(model, TARGETS))
    results["added later"] = losses(model)
    if rank == 0:
        save_rotations(model, folder / "rotations")
    results["merge"] = refusal(merge_rotations, model)
    dist.barrier()
    other = shard(tiny_llama(), keep_trainable_whole=False)
    load_rotations(other, folder / "rotations")
    results["loaded"] = losses(other)
    torch.save(results, folder / f"{rank}.pt")


@pytest.mark.skipif(torch.__version__ < "2.7", reason="fully_shard has no ignored_params in 2.6")
def test_two_ranks_train_and_save_a_sharded_model(tmp_path):
    """One test, so that parallel workers do not each start the processes."""
    run_on_two_ranks(run_on_this_rank, tmp_path)
    first, second = (torch.load(tmp_path / f"{rank}.pt") for rank in range(2))
    for run in RUNS:
        sharded, whole = first[run]
        torch.testing.assert_close(sharded, whole, rtol=1e-4, atol=1e-5)
        torch.testing.assert_close(second[run][0], sharded, rtol=0, atol=0)
        assert sharded[0][-1] < sharded[0][0]
        assert "ignored_params" in first["sharded", *run]

    plain = tiny_llama()
    load_rotations(plain, tmp_path / "rotations")
    assert not torch.allclose(losses(plain), losses(tiny_llama()), atol=0.01)
    for results, case in itertools.product((first, second), ("added later", "loaded")):
        torch.testing.assert_close(results[case], losses(plain))
    assert "is sharded" in first["merge"]
