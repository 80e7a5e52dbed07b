"""What two ranks send each other, and from which device."""

from collections import Counter
from contextlib import ExitStack
from unittest import mock

import pytest
import torch
import torch.distributed as dist
from devices.device_cases import Tagger
from devices.device_checks import OPTIMIZERS, step
from processes import run_on_two_ranks

from torch_slba.evaluation import ranks

COLLECTIVES = ("all_gather", "all_gather_object", "all_reduce", "broadcast")


def collectives_in_steps(build_optimizer, depth, is_pooled=False):
    """Those of the fourth step. The ranks must end with the same weights."""
    torch.manual_seed(dist.get_rank())
    model = Tagger("cpu", "cpu", depth)
    if is_pooled:
        # With one row for each example, the optimizer also learns from the readout.
        model.tokens = model.tokens[:, :1]
    optimizer = build_optimizer(model)
    for _ in range(3):
        step(model, optimizer)
    with ExitStack() as stack:
        spies = {
            name: stack.enter_context(mock.patch.object(dist, name, wraps=getattr(dist, name)))
            for name in COLLECTIVES
        }
        step(model, optimizer)
    weights = [None, None]
    dist.all_gather_object(weights, torch.nn.utils.parameters_to_vector(model.parameters()))
    assert torch.equal(*weights)
    return Counter({name: spy.call_count for name, spy in spies.items()})


def check_buckets():
    def tensors_of(rank):
        torch.manual_seed(rank)
        return [
            torch.randn(3 * rank, 2, dtype=torch.bfloat16), torch.randn(2, 5).double().T,
            torch.zeros(1 + rank, 0), torch.rand(3) > 0.5,
            torch.randn(2, dtype=torch.cfloat).conj(),
        ]  # fmt: skip

    both, group = [tensors_of(0), tensors_of(1)], ranks.Ranks.find("data", torch.device("cpu"))
    for size in (1, 30, 1000):
        with mock.patch.object(ranks, "_BUCKET_BYTES", size):
            (joined,) = group.concatenate_each([both[group.rank]])
        torch.testing.assert_close(
            joined, [*map(torch.cat, zip(*both, strict=True))], rtol=0, atol=0
        )


def run_on_each_rank():
    check_buckets()
    cases = [(build, False) for build in OPTIMIZERS.values()]
    for build, is_pooled in [*cases, (OPTIMIZERS["LayerwiseSLBA"], True)]:
        few, many = (collectives_in_steps(build, depth, is_pooled) for depth in (2, 6))
        assert 0 < many.total() <= few.total(), (few, many)


def test_a_steps_collectives_do_not_grow_with_the_layers():
    run_on_two_ranks(run_on_each_rank)


@pytest.mark.parametrize(
    ("backend", "data", "messages", "current"),
    [
        ("nccl", "cuda:1", "cuda:1", 1),
        ("nccl", "cpu", "cuda:0", 0),
        ("cpu:gloo,cuda:nccl", "cuda:1", "cpu", 1),
        ("gloo", "cuda:1", "cpu", 0),
    ],
)
def test_nccl_sends_from_the_ranks_own_gpu(monkeypatch, backend, data, messages, current):
    chosen = [0]
    monkeypatch.setattr(dist, "get_backend", lambda: backend)
    monkeypatch.setattr(torch.cuda, "set_device", lambda device: chosen.append(device.index))
    monkeypatch.setattr(torch.cuda, "current_device", lambda: chosen[-1])
    assert ranks._device_for_messages(torch.device(data)) == torch.device(messages)
    assert chosen[-1] == current
