"""Fine-tune a Hugging Face model on a labelled CSV or TSV file, without backpropagation.

    python examples/finetune_text.py reviews.csv --prompt "0=a terrible movie" "1=a great movie"

An encoder scores a text by its similarity to each label's prompt. A causal model scores it by how
likely each prompt is to come next. Only rotations in the last layers are tuned, and saved.
"""

import argparse
import random
import sys
import tempfile
from collections import Counter
from collections.abc import Iterator
from contextlib import ExitStack, suppress
from functools import partial
from pathlib import Path

import torch
from label_scorers import Scorer, Tokens, computed_once, load_scorer
from labelled_text import (
    Example,
    InputError,
    add_file_options,
    is_integer,
    read_with_options,
    tidy_label,
)
from torch import Tensor, nn
from tqdm import tqdm

from torch_slba import AdaptiveSLBA, TensorBoardMonitor
from torch_slba.rotations import add_rotations, save_rotations

# What the usual families of models call their query and value projections, alone or fused.
QUERY_AND_VALUE = {
    "query", "value", "q_proj", "v_proj", "q_lin", "v_lin", "q", "v", "query_proj", "value_proj",
    "c_attn", "query_key_value", "qkv_proj", "Wqkv",
}  # fmt: skip

Encoded = list[tuple[Tokens, int]]


def parse_options(arguments: list[str] | None) -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    add = parser.add_argument
    add("train", type=Path, help="a file with a text and a label in each row")
    add("--held-out", type=Path, nargs="+", help="files to report on (default: a fifth of TRAIN)")
    add("--model", default="sentence-transformers/all-MiniLM-L6-v2", help="a name or a folder")
    add("--prompt", nargs="+", action="extend", default=[], metavar="LABEL=WORDS",
        help="what a label means (default: the label itself)")  # fmt: skip
    add("--template", help="what to feed the model, such as '{text} It was'")
    add("--output", type=Path, default=Path("rotations.safetensors"))
    add("--layers", type=positive, default=2, help="how many of the last layers to tune")
    add("--targets", nargs="+", help="what to rotate in them (default: query and value)")
    add("--block-size", type=positive, default=16)
    add("--evaluations", type=positive, default=4000, help="the budget of forward passes")
    add("--batch-size", type=positive, default=16)
    add("--lr", type=rate, help="default: AdaptiveSLBA's")
    add("--max-tokens", type=positive, default=128, help="cut longer texts")
    add("--short", type=positive, metavar="N", help="train only on texts of at most N tokens")
    add("--log-dir", type=Path, help="write TensorBoard curves here")
    add("--device", default="cpu")
    add("--seed", type=int, default=0)
    add_file_options(parser)
    return parser.parse_args(arguments)


def positive(text: str) -> int:
    if int(text) < 1:
        raise argparse.ArgumentTypeError("must be at least 1")
    return int(text)


def rate(text: str) -> float:
    if not 0 < float(text) < float("inf"):
        raise argparse.ArgumentTypeError("must be a positive number")
    return float(text)


def check_output(options: argparse.Namespace) -> None:
    """Find out before training, and not after, if the rotations cannot be saved."""
    output = options.output
    if output.is_dir():
        raise InputError(f"--output {output} is a folder. Name a file.")
    if output.exists() and any(map(output.samefile, [options.train, *(options.held_out or [])])):
        raise InputError(f"--output {output} would overwrite the data. Name another file.")
    output.parent.mkdir(parents=True, exist_ok=True)
    tempfile.TemporaryFile(dir=output.parent).close()


def read_data(options: argparse.Namespace) -> tuple[list[Example], dict[str, list[Example]]]:
    """The training examples, and the held-out sets by name."""
    train = read_with_options(options.train, options)
    if not options.held_out:
        # A fifth of each label, so that a rare one is never missing from training.
        random.Random(options.seed).shuffle(train)
        train.sort(key=lambda example: example.label)
        seen, kept, held_out = Counter(), [], []
        for example in train:
            seen[example.label] += 1
            (held_out if seen[example.label] % 5 == 0 else kept).append(example)
        if not held_out:
            raise InputError("No label has five rows, so none can be held out. Give --held-out.")
        return kept, {"held out": held_out}
    sets = {str(path): read_with_options(path, options) for path in options.held_out}
    for name, examples in sets.items():
        if unknown := {example.label for example in examples} - {e.label for e in train}:
            raise InputError(f"{name} has labels that {options.train} lacks: {sorted(unknown)}.")
    return train, sets


def choose_prompts(train: list[Example], given: list[str]) -> dict[str, str]:
    """The prompt of each label, in the order of the logits."""
    prompts = {label: label for label in sorted({example.label for example in train})}
    if len(prompts) < 2:
        raise InputError(f"Every row has the label {train[0].label!r}; two labels are needed.")
    if len(prompts) > max(20, len(train) / 2):
        raise InputError(f"{len(prompts)} labels in {len(train)} rows: check --label-column.")
    for pair in given:
        label, _, words = pair.partition("=")
        if tidy_label(label) not in prompts or not words.strip():
            raise InputError(f"--prompt {pair!r} is not LABEL=WORDS for one of {list(prompts)}.")
        prompts[tidy_label(label)] = words.strip()
    if bare := [prompt for prompt in prompts.values() if is_integer(prompt)]:
        print(
            f"warning: the labels {bare} mean nothing to a pretrained model. It learns far faster "
            f"if you describe each, as in --prompt '{bare[0]}=a bad review'.",
            file=sys.stderr,
        )
    return prompts


def rotate_last_layers(
    model: nn.Module, options: argparse.Namespace
) -> tuple[list[nn.Parameter], list[nn.Module]]:
    """The rotations, and the layers below them."""
    depth = getattr(model.config, "num_hidden_layers", None)
    stacks = (m for m in model.modules() if isinstance(m, nn.ModuleList) and len(m) == depth)
    # A model that reuses one layer, such as ALBERT, is tuned throughout.
    layers = list(next(stacks, [model]))
    tuned = {module for layer in layers[-options.layers :] for module in layer.modules()}
    ends = tuple(f".{end}" for end in options.targets or QUERY_AND_VALUE)
    names = [name for name, m in model.named_modules() if m in tuned and name.endswith(ends)]
    if not names:
        choices = [name for name, m in layers[-1].named_modules() if hasattr(m, "weight")]
        raise InputError(f"Found nothing to rotate. Give --targets from {choices}.")
    try:
        return add_rotations(model, names, options.block_size), layers[: -options.layers]
    except ValueError as error:
        raise InputError(str(error)) from None


def batch_loss(scorer: Scorer, batch: Encoded) -> Tensor:
    texts, labels = zip(*batch, strict=True)
    logits = scorer(texts)
    return nn.functional.cross_entropy(logits, torch.tensor(labels, device=logits.device))


@torch.no_grad()
def evaluate(scorer: Scorer, examples: Encoded) -> tuple[float, float]:
    """The mean loss and the accuracy."""
    texts, labels = zip(*sorted(examples, key=lambda example: len(example[0])), strict=True)
    logits = torch.cat([scorer(texts[start : start + 32]) for start in range(0, len(texts), 32)])
    targets = torch.tensor(labels, device=logits.device)
    accuracy = (logits.argmax(1) == targets).float().mean()
    return nn.functional.cross_entropy(logits, targets).item(), accuracy.item()


def endless_batches(examples: Encoded, size: int, generator: random.Random) -> Iterator[Encoded]:
    """Shuffled batches, each of texts of similar length so that little of it is padding."""
    while True:
        order = generator.sample(examples, len(examples))
        # A short last batch would give a noisier step than the rest.
        del order[max(size, len(order) - len(order) % size) :]
        for start in range(0, len(order), 8 * size):
            pool = sorted(order[start : start + 8 * size], key=lambda example: len(example[0]))
            batches = [pool[first : first + size] for first in range(0, len(pool), size)]
            yield from generator.sample(batches, len(batches))


def train(
    scorer: Scorer,
    rotations: list[nn.Parameter],
    layers_below: list[nn.Module],
    examples: Encoded,
    options: argparse.Namespace,
) -> int:
    """Spend the budget while `lr` falls linearly to zero. Returns the evaluations used.

    Ctrl-C ends it early, with the rotations as the last whole step left them.
    """
    settings = {} if options.lr is None else {"lr": options.lr}
    optimizer = AdaptiveSLBA(rotations, seed=options.seed, **settings)
    budget = options.evaluations
    schedule = torch.optim.lr_scheduler.LambdaLR(
        optimizer, lambda _: max(0.0, 1 - optimizer.evaluations / budget)
    )
    with ExitStack() as stack, suppress(KeyboardInterrupt):
        if options.log_dir:
            stack.enter_context(TensorBoardMonitor(optimizer, options.log_dir))
        progress = stack.enter_context(tqdm(total=budget, unit=" evaluations", disable=None))
        for batch in endless_batches(examples, options.batch_size, random.Random(options.seed)):
            spent = optimizer.evaluations
            with computed_once(layers_below):
                loss = optimizer.step(partial(batch_loss, scorer, batch))
            schedule.step()
            cost = optimizer.evaluations - spent
            progress.set_postfix(loss=f"{loss:.3f}", refresh=False)
            progress.update(cost)
            if optimizer.evaluations + cost > budget:
                break
    return optimizer.evaluations


def run(options: argparse.Namespace) -> dict[str, tuple[tuple[float, float], ...]]:
    """Tune, save and print. Returns each held-out set's (loss, accuracy) before and after."""
    examples, held_out_examples = read_data(options)
    prompts = choose_prompts(examples, options.prompt)
    torch.manual_seed(options.seed)
    scorer = load_scorer(options.model, list(prompts.values()), options.template, options.device)

    def encode(examples: list[Example]) -> Encoded:
        texts = scorer.encode([example.text for example in examples], options.max_tokens)
        classes = {label: index for index, label in enumerate(prompts)}
        return [(text, classes[e.label]) for text, e in zip(texts, examples, strict=True)]

    training = encode(examples)
    held_out = {name: encode(examples) for name, examples in held_out_examples.items()}
    if options.short:
        training = [row for row in training if len(row[0]) <= options.short]
        if not training:
            raise InputError(f"No training text has at most {options.short} tokens. Raise --short.")
        short = [row for rows in held_out.values() for row in rows if len(row[0]) <= options.short]
        if short:
            held_out[f"at most {options.short} tokens"] = short

    rotations, layers_below = rotate_last_layers(scorer.model, options)
    check_output(options)

    print(f"Tuning {len(rotations)} rotations on {len(training):,} texts. Prompts: {prompts}")
    before = {name: evaluate(scorer, rows) for name, rows in held_out.items()}
    evaluations = train(scorer, rotations, layers_below, training, options)
    save_rotations(scorer.model, options.output)
    print(f"Saved {options.output} after {evaluations:,} evaluations.\n")

    results = {name: (before[name], evaluate(scorer, rows)) for name, rows in held_out.items()}
    print("| Held-out set | Texts | Loss before | Loss after | Accuracy before | Accuracy after |")
    print("|---|---|---|---|---|---|")
    for name, (old, new) in results.items():
        figures = f"{old[0]:.3f} | {new[0]:.3f} | {old[1]:.1%} | {new[1]:.1%}"
        print(f"| {name} | {len(held_out[name]):,} | {figures} |")
    return results


if __name__ == "__main__":
    try:
        run(parse_options(None))
    except (InputError, OSError) as error:
        sys.exit(f"error: {error}")
