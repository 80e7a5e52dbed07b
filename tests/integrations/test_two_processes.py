"""Each adapter on two gloo processes, against one process with the whole batch."""

import sys
from pathlib import Path

import torch
from integrations import trainer_cases as cases
from processes import torchrun

ADAPTERS = ["transformers", "accelerate", "lightning"]


def worker(folder):
    torch.distributed.init_process_group("gloo")
    rank = torch.distributed.get_rank()
    rows = cases.sentences(16)
    own_rows = [row for index, row in enumerate(rows) if index // 2 % 2 == rank]
    results = {
        "transformers": cases.run_trainer(rows, folder, 2),
        "accelerate": cases.run_accelerate(rows, 2),
        "lightning": cases.run_lightning(
            own_rows, folder, 2, strategy="ddp", devices=2, use_distributed_sampler=False
        ),
    }
    torch.save(results, folder / f"{rank}.pt")


def test_two_processes_stay_equal_and_match_one_large_batch(tmp_path):
    # One test, so that parallel test workers do not each launch the processes.
    torchrun(__file__, tmp_path)
    ranks = [torch.load(tmp_path / f"{rank}.pt") for rank in "01"]
    expected = cases.plain_loop(cases.rotated_gpt2(), cases.sentences(16))
    for adapter in ADAPTERS:
        assert torch.equal(ranks[0][adapter][0], ranks[1][adapter][0]), adapter
        cases.assert_same_run(ranks[0][adapter], expected)


if __name__ == "__main__":
    worker(Path(sys.argv[1]))
