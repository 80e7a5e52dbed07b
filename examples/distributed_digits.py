"""The task of ``finetune_digits.py`` on several processes, which exchange only their losses.

torchrun --nproc-per-node 2 examples/distributed_digits.py
"""

import argparse
import os

import torch
import torch.distributed as dist
from digits_task import evaluate, load_task
from torch.nn.functional import cross_entropy
from torch.optim.lr_scheduler import LinearLR

from torch_slba import AdaptiveSLBA


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--split", choices=["data", "probes"], default="data")
    parser.add_argument("--steps", type=int, default=1000)
    options = parser.parse_args()
    if "RANK" not in os.environ:
        parser.error("start this with torchrun --nproc-per-node 2")

    dist.init_process_group("gloo")
    torch.set_num_threads(1)
    model, training, held_out = load_task()
    before = evaluate(model, held_out)[1]

    # Ranks that split the data each draw their own batches. Those that split probes share them.
    batches = training.batches(seed=dist.get_rank() if options.split == "data" else 0)
    optimizer = AdaptiveSLBA(model.parameters(), seed=0, distributed=options.split)
    decay = LinearLR(optimizer, 1.0, 0.0, options.steps)
    for _ in range(options.steps):
        images, labels = next(batches)
        optimizer.step(lambda x=images, y=labels: cross_entropy(model(x), y))
        decay.step()

    if dist.get_rank() == 0:
        print(f"Held-out accuracy: {before:.1%} before, {evaluate(model, held_out)[1]:.1%} after")
        print(f"{optimizer.evaluations:,} evaluations on each of {dist.get_world_size()} ranks")
    dist.destroy_process_group()


if __name__ == "__main__":
    main()
