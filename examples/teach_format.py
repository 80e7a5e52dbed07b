"""Teach a language model to give a question's kind as JSON, by rotations and with no backward pass.

Run ``python examples/teach_format.py``. It downloads the model (270 MB), and takes a few minutes.
"""

import argparse
import json
import random
from collections import Counter
from functools import partial

import torch
from torch import Tensor
from torch.nn.functional import cross_entropy
from transformers import AutoModelForCausalLM, AutoTokenizer

from torch_slba import LayerwiseSLBA, TensorBoardMonitor, add_rotations

MODEL = "HuggingFaceTB/SmolLM2-135M-Instruct"
QUESTIONS = {
    "person": ("Who made the {}?", "Who owns this {}?", "Whose {} is that?"),
    "place": ("Where is the {}?", "In which town was the {} found?", "Where can I buy a {}?"),
    "time": ("When was the {} sold?", "In what year was the {} made?", "When did the {} break?"),
    "number": ("How much is a {}?", "How many parts has a {}?", "How heavy is the {}?"),
    "reason": ("Why is the {} wet?", "What caused the {} to fall?", "Why do we need a {}?"),
}
THINGS = (
    "car boat door chair table house clock shirt hat coat book pen cup bag wall roof bike train "
    "lamp bed box ball phone bottle truck dress shoe fence"
)
HELD_OUT_THINGS = "kite sofa tent piano scarf plate bus desk towel candle helmet ladder"


def draw(things: str, generator: random.Random) -> tuple[str, str]:
    """A prompt and its answer."""
    kind = generator.choice(list(QUESTIONS))
    question = generator.choice(QUESTIONS[kind]).format(generator.choice(things.split()))
    return f"{question}\nRecord:", " " + json.dumps({"kind": kind})


class Student:
    def __init__(self, name: str) -> None:
        self.tokenizer = AutoTokenizer.from_pretrained(name)
        self.tokenizer.pad_token = self.tokenizer.eos_token
        self.model = AutoModelForCausalLM.from_pretrained(name, dtype=torch.float32)
        self.model.eval().requires_grad_(False)

    def encode(self, pairs: list[tuple[str, str]]) -> tuple[dict[str, Tensor], Tensor]:
        """The model's inputs, and each position's next token, or -100 outside the answer."""
        texts = [prompt + answer + self.tokenizer.eos_token for prompt, answer in pairs]
        inputs = self.tokenizer(texts, padding=True, return_tensors="pt")
        labels = inputs.input_ids.masked_fill(inputs.attention_mask == 0, -100)
        for row, (prompt, _) in zip(labels, pairs, strict=True):
            row[: len(self.tokenizer(prompt).input_ids)] = -100
        return dict(inputs), labels.roll(-1, 1)

    def losses(self, inputs: dict[str, Tensor], labels: Tensor) -> Tensor:
        logits = self.model(**inputs, use_cache=False).logits
        losses = cross_entropy(logits.flatten(0, 1), labels.flatten(), reduction="none")
        return losses.view_as(labels)

    def examine(self, when: str, pairs: list[tuple[str, str]]) -> None:
        prompts, end = [prompt for prompt, _ in pairs], self.tokenizer.eos_token_id
        inputs = self.tokenizer(prompts, padding=True, padding_side="left", return_tensors="pt")
        tokens = self.model.generate(**inputs, max_new_tokens=8, do_sample=False, pad_token_id=end)
        new = tokens[:, inputs.input_ids.shape[1] :]
        answers = self.tokenizer.batch_decode(new, skip_special_tokens=True)
        right = sum(answer == pair[1] for answer, pair in zip(answers, pairs, strict=True))
        commonest = max(Counter(answer for _, answer in pairs).values())
        print(
            f"{when}: {right / len(pairs):.0%} of {len(pairs)} held-out answers are exact. "
            f"The commonest answer would get {commonest / len(pairs):.0%}."
        )
        print(f"  {prompts[0]!r} -> {answers[0]!r}")


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--model", default=MODEL, help="of Llama's kind")
    parser.add_argument("--steps", type=int, default=40)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--log-dir", default="runs/teach_format")
    options = parser.parse_args(arguments)
    student, generator = Student(options.model), random.Random(options.seed)
    held_out = [draw(HELD_OUT_THINGS, generator) for _ in range(50)]
    student.examine("Before", held_out)

    # The layers that write to the residual stream, in the last half of the model.
    blocks = student.model.model.layers
    add_rotations(blocks[len(blocks) // 2 :], ["o_proj", "down_proj"], block_size=64)
    optimizer = LayerwiseSLBA(student.model, seed=options.seed)
    scheduler = torch.optim.lr_scheduler.LinearLR(optimizer, 1.0, 0.0, options.steps)
    with TensorBoardMonitor(optimizer, options.log_dir):
        for _ in range(options.steps):
            batch = student.encode([draw(THINGS, generator) for _ in range(8)])
            optimizer.step(partial(student.losses, *batch))
            scheduler.step()

    student.examine("After", held_out)
    print(f"The rotations are orthogonal to within {optimizer.report().constraint_error:.0e}.")


if __name__ == "__main__":
    main()
