"""Each adapter on two gloo processes, against one process with the whole batch."""

import os
import subprocess
import sys
from datetime import timedelta
from pathlib import Path

import pytest
import torch
from integrations import trainer_cases as cases

ADAPTERS = ["transformers", "accelerate", "lightning"]


def worker(folder):
    rank = int(os.environ["RANK"])
    torch.distributed.init_process_group(
        "gloo", (folder / "store").as_uri(), timedelta(minutes=4), world_size=2, rank=rank
    )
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


@pytest.fixture(scope="module")
def ranks(tmp_path_factory):
    folder, tests = tmp_path_factory.mktemp("ranks"), Path(__file__).parents[1]
    environment = os.environ | {
        "PYTHONPATH": os.pathsep.join([str(tests), str(tests.parent)]),
        "WORLD_SIZE": "2",
        "LOCAL_WORLD_SIZE": "2",
        "OMP_NUM_THREADS": "1",
        # The libraries require these two; the ranks meet through a file and never use them.
        "MASTER_ADDR": "127.0.0.1",
        "MASTER_PORT": "0",
        "GLOO_SOCKET_IFNAME": "lo0" if sys.platform == "darwin" else "lo",
    }
    workers = [
        subprocess.Popen(
            [sys.executable, __file__, folder], env=environment | {"RANK": rank, "LOCAL_RANK": rank}
        )
        for rank in "01"
    ]
    try:
        assert [process.wait(timeout=600) for process in workers] == [0, 0]
    finally:
        for process in workers:
            process.kill()
    return [torch.load(folder / f"{rank}.pt") for rank in "01"]


def test_two_processes_stay_equal_and_match_one_large_batch(ranks):
    # One test, so that parallel test workers do not each launch the processes.
    expected = cases.plain_loop(cases.rotated_gpt2(), cases.sentences(16))
    for adapter in ADAPTERS:
        assert torch.equal(ranks[0][adapter][0], ranks[1][adapter][0]), adapter
        cases.assert_same_run(ranks[0][adapter], expected)


if __name__ == "__main__":
    worker(Path(sys.argv[1]))
