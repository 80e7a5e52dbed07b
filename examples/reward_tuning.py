"""Train a small GPT-2 on a reward for the text that it generates, with no gradient of anything.

    python examples/reward_tuning.py

A prompt is a few digits, and the reward is the share of the answer's digits that are odd or even as
the prompt's last one is. Any function of the text can take its place, such as a checker or a judge.
"""

import argparse
import tempfile

import torch
from transformers import GPT2Config, GPT2LMHeadModel, TrainingArguments, set_seed

from torch_slba import LayerwiseSLBA
from torch_slba.integrations.transformers import SLBATrainer

PROMPT_LENGTH, ANSWER_LENGTH = 3, 2


def reward(prompt: str, answer: str) -> float:
    return sum(int(digit) % 2 == int(prompt[-1]) % 2 for digit in answer) / len(answer)


def rewards(model, prompts):
    """The reward of the answer to each prompt. A token is a digit."""
    tokens = model.generate(
        prompts,
        attention_mask=torch.ones_like(prompts),
        max_new_tokens=ANSWER_LENGTH,
        do_sample=False,
        use_cache=True,
    )
    texts = ["".join(map(str, row)) for row in tokens.tolist()]
    scores = [reward(text[:PROMPT_LENGTH], text[PROMPT_LENGTH:]) for text in texts]
    return torch.tensor(scores, device=prompts.device)


class RewardTrainer(SLBATrainer):
    def compute_loss(self, model, inputs, return_outputs=False, num_items_in_batch=None):
        # The answers are greedy, since the dither does the exploring.
        return -rewards(model, inputs["input_ids"])


def main(arguments=None):
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--steps", type=int, default=100)
    parser.add_argument("--batch-size", type=int, default=64)
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args(arguments)

    set_seed(options.seed)
    config = GPT2Config(
        vocab_size=10, n_positions=8, n_embd=32, n_layer=1, n_head=2, tie_word_embeddings=False,
        bos_token_id=None, eos_token_id=None, resid_pdrop=0, embd_pdrop=0, attn_pdrop=0,
    )  # fmt: skip
    model = GPT2LMHeadModel(config)
    prompts, held_out = torch.randint(10, (2, 2048, PROMPT_LENGTH))
    before = rewards(model, held_out).mean().item()
    with tempfile.TemporaryDirectory() as folder:
        settings = TrainingArguments(
            folder,
            max_steps=options.steps,
            per_device_train_batch_size=options.batch_size,
            seed=options.seed,
            save_strategy="no",
            report_to="none",
        )
        RewardTrainer(
            model,
            settings,
            train_dataset=[{"input_ids": prompt} for prompt in prompts],
            optimizer_cls_and_kwargs=(LayerwiseSLBA, {}),
        ).train()
    after = rewards(model, held_out.to(model.device)).mean().item()
    print(f"Mean reward on newly drawn prompts: {before:.2f} before, {after:.2f} after")
    return before, after


if __name__ == "__main__":
    main()
