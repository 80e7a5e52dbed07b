"""Adapt a frozen network to turned digits by tuning two rotations, from loss values alone.

Run ``python examples/finetune_digits.py``, and watch with ``tensorboard --logdir runs``.
"""

import argparse
import time
from pathlib import Path

import torch
from digits_task import Digits, evaluate, load_task
from torch import nn
from torch.nn.functional import cross_entropy
from torch.optim.lr_scheduler import LambdaLR
from tqdm import tqdm

from torch_slba import LayerwiseSLBA, TensorBoardMonitor


def finetune(model: nn.Module, training: Digits, budget: int, log_dir: Path, seed: int) -> int:
    """Train in place with at most ``budget`` forward passes, and return how many were made."""
    optimizer = LayerwiseSLBA(model, seed=seed)
    linear_decay = LambdaLR(optimizer, lambda _: max(1 - optimizer.evaluations / budget, 0))
    # A step measures its probes and its centre, and the first makes a few checks besides.
    step_cost = optimizer.probes + 3

    with TensorBoardMonitor(optimizer, log_dir), tqdm(total=budget, unit="eval") as progress:
        for images, labels in training.batches(size=64, seed=seed):
            if optimizer.evaluations + step_cost > budget:
                break

            # Called several times a step, always on this batch. There is no backward().
            def closure(images=images, labels=labels):
                return cross_entropy(model(images), labels, reduction="none")

            loss = optimizer.step(closure)
            linear_decay.step()
            progress.set_postfix(loss=f"{float(loss):.3f}", refresh=False)
            progress.update(optimizer.evaluations - progress.n)
    return optimizer.evaluations


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--evaluations", type=int, default=2_500, help="forward passes to spend")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--log-dir", type=Path, default=time.strftime("runs/digits-%Y%m%d-%H%M%S"))
    options = parser.parse_args()
    if options.evaluations < 1:
        parser.error("--evaluations must be at least 1")

    # The matrices are too small to gain from more threads.
    torch.set_num_threads(1)
    model, training, held_out = load_task()
    loss, accuracy = evaluate(model, held_out)
    print(f"Before: held-out accuracy {accuracy:.1%}, loss {loss:.3f}")

    evaluations = finetune(model, training, options.evaluations, options.log_dir, options.seed)

    loss, accuracy = evaluate(model, held_out)
    print(f"After {evaluations:,} evaluations: held-out accuracy {accuracy:.1%}, loss {loss:.3f}")
    print(f"See the run with: tensorboard --logdir {options.log_dir}")


if __name__ == "__main__":
    main()
