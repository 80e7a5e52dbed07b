"""Each adapter on two gloo processes, against one process with the whole batch."""

import itertools

import pytest
import torch
from integrations import trainer_cases as cases
from processes import run_on_two_ranks

from torch_slba import AdaptiveSLBA, LayerwiseSLBA

ADAPTERS = ["transformers", "accelerate", "lightning"]


def worker(folder):
    rank = torch.distributed.get_rank()
    rows = cases.sentences(16)
    own_rows = [row for index, row in enumerate(rows) if index // 2 % 2 == rank]
    results = {}
    for kind in (AdaptiveSLBA, LayerwiseSLBA):
        results[kind.__name__] = {
            "transformers": cases.run_trainer(rows, folder, 2, kind),
            "accelerate": cases.run_accelerate(rows, 2, kind),
            "lightning": cases.run_lightning(
                own_rows, folder, 2, kind, strategy="ddp", devices=2, use_distributed_sampler=False
            ),
        }
    model = cases.rotated_gpt2()
    results["plain layerwise"] = cases.plain_layerwise_loop(model, own_rows, 2)
    torch.manual_seed(rank)
    model = cases.bert("TokenClassification", num_labels=24)
    model.bert.requires_grad_(False)
    trainer = cases.make_trainer(model, rows, folder, max_steps=1)
    trainer.train()
    assert trainer.model_wrapped is model, "DDP would hold a copy of the trainable weights."
    results["built differently"] = torch.nn.utils.parameters_to_vector(model.parameters())
    torch.save(results, folder / f"{rank}.pt")


def test_two_processes_stay_equal_and_match_one_large_batch(tmp_path):
    # One test, so that parallel test workers do not each launch the processes.
    run_on_two_ranks(worker, tmp_path)
    ranks = [torch.load(tmp_path / f"{rank}.pt") for rank in "01"]
    assert torch.equal(ranks[0]["built differently"], ranks[1]["built differently"])
    expected = {
        "AdaptiveSLBA": cases.plain_loop(cases.rotated_gpt2(), cases.sentences(16)),
        # Each rank draws its own dither, so only the first loss is that of one process.
        "LayerwiseSLBA": ranks[0]["plain layerwise"],
    }
    assert expected["LayerwiseSLBA"][1][0] == pytest.approx(
        expected["AdaptiveSLBA"][1][0], rel=1e-5
    )
    for kind, adapter in itertools.product(expected, ADAPTERS):
        assert torch.equal(ranks[0][kind][adapter][0], ranks[1][kind][adapter][0]), (kind, adapter)
        cases.assert_same_run(ranks[0][kind][adapter], expected[kind])
