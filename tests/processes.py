"""Starting scripts as users do: alone, or on two ranks."""

import multiprocessing
import os
import socket
import subprocess
import sys
from multiprocessing.connection import wait
from pathlib import Path

import torch

ROOT = Path(__file__).parents[1]
ENVIRONMENT = {
    "PYTHONPATH": os.pathsep.join([str(ROOT), str(ROOT / "tests")]),
    "OMP_NUM_THREADS": "1",
    "GLOO_SOCKET_IFNAME": "lo0" if sys.platform == "darwin" else "lo",
}
TIMEOUT = 600
# Importing these takes longer than most scripts run.
PRELOADED = ["geoopt", "transformers.trainer", "transformers.models.llama.modeling_llama"]


def run_python(*arguments, cwd=None):
    """Run the interpreter with these arguments, and return what it printed."""
    command, environment = [sys.executable, *map(str, arguments)], os.environ | ENVIRONMENT
    done = subprocess.run(
        command, env=environment, cwd=cwd, capture_output=True, text=True, timeout=TIMEOUT
    )
    assert done.returncode == 0, done.stderr
    return done.stdout


def torchrun(*arguments):
    options = ["--nproc-per-node=2", "--master-addr=127.0.0.1", f"--master-port={_free_port()}"]
    return run_python("-m", "torch.distributed.run", *options, *arguments)


def run_on_two_ranks(function, *arguments):
    """Call it in a gloo group, in forks of a process that has the libraries loaded."""
    context = multiprocessing.get_context("forkserver" if sys.platform == "linux" else "spawn")
    context.set_forkserver_preload(PRELOADED)
    shared = ENVIRONMENT | {"MASTER_ADDR": "127.0.0.1", "MASTER_PORT": str(_free_port())}
    shared |= {"WORLD_SIZE": "2", "LOCAL_WORLD_SIZE": "2"}
    environments = (shared | {"RANK": number, "LOCAL_RANK": number} for number in "01")
    ranks = [context.Process(target=_run_rank, args=(e, function, arguments)) for e in environments]
    try:
        for rank in ranks:
            rank.start()
        running = {rank.sentinel: rank for rank in ranks}
        while running:
            ended = wait(list(running), TIMEOUT)
            assert ended, "The ranks did not end in time."
            for rank in map(running.pop, ended):
                rank.join()
                assert rank.exitcode == 0, "A rank failed; see the captured stderr."
    finally:
        for rank in ranks:
            if rank.is_alive():
                rank.kill()


def _run_rank(environment, function, arguments):
    os.environ.update(environment)
    torch.set_num_threads(1)
    torch.distributed.init_process_group("gloo")
    function(*arguments)
    torch.distributed.destroy_process_group()


def _free_port():
    with socket.socket() as unused:
        unused.bind(("127.0.0.1", 0))
        return unused.getsockname()[1]
