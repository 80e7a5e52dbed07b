"""Raise a classifier's accuracy directly, though accuracy has no gradient.

The network and the turned digits are those of ``finetune_digits.py``; only the loss differs.
"""

import argparse

import torch
from digits_task import evaluate, load_task
from torch.optim.lr_scheduler import LinearLR
from tqdm import trange

from torch_slba import AdaptiveSLBA


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--steps", type=int, default=2000, help="each makes 9 evaluations")
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()

    torch.set_num_threads(1)
    model, training, held_out = load_task()
    print(f"Before: held-out accuracy {evaluate(model, held_out)[1]:.1%}")

    # An error rate moves in steps of one image, so it needs many images to show a slope.
    def error_rate():
        return (model(training.images).argmax(-1) != training.labels).float().mean()

    optimizer = AdaptiveSLBA(model.parameters(), seed=options.seed)
    decay = LinearLR(optimizer, 1.0, 0.0, options.steps)
    for _ in trange(options.steps, unit="step"):
        optimizer.step(error_rate)
        decay.step()

    accuracy = evaluate(model, held_out)[1]
    print(f"After {optimizer.evaluations:,} evaluations: held-out accuracy {accuracy:.1%}")


if __name__ == "__main__":
    main()
