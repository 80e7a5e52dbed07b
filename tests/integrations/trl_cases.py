"""TRL's own trainers, on a tiny Llama whose words are letters."""

import torch
import trl
from datasets import Dataset
from tokenizers import Tokenizer, models, pre_tokenizers
from transformers import (
    LlamaConfig,
    LlamaForCausalLM,
    LlamaForSequenceClassification,
    PreTrainedTokenizerFast,
)

from torch_slba import LayerwiseSLBA
from torch_slba.integrations.transformers import SLBATrainer

LETTERS = "abcdefghij"
PROMPTS = [f"{LETTERS[i]} {LETTERS[i + 1]}" for i in range(8)]


def count_a(completions, **_):
    return [text.count("a") + 0.1 * text.count("b") for text in completions]


ROWS = {
    "SFT": [{"text": " ".join(LETTERS[i % 4 :][: 3 + i // 2])} for i in range(8)],
    "DPO": [
        {"prompt": prompt, "chosen": " a" * (1 + i % 3), "rejected": f" {LETTERS[2 + i]} j"}
        for i, prompt in enumerate(PROMPTS)
    ],
    "KTO": [
        {"prompt": prompt, "completion": " a b" if i % 3 else " j", "label": bool(i % 3)}
        for i, prompt in enumerate(PROMPTS)
    ],
    "GRPO": [{"prompt": prompt} for prompt in PROMPTS],
}
ROWS |= {"Reward": ROWS["DPO"], "RLOO": ROWS["GRPO"]}


def letter_tokenizer():
    words = {word: index for index, word in enumerate(["<pad>", "<eos>", *LETTERS])}
    core = Tokenizer(models.WordLevel(words, unk_token="<pad>"))
    core.pre_tokenizer = pre_tokenizers.WhitespaceSplit()
    return PreTrainedTokenizerFast(tokenizer_object=core, pad_token="<pad>", eos_token="<eos>")


def llama(name="SFT", seed=0, **settings):
    torch.manual_seed(seed)
    size = {"vocab_size": 12, "hidden_size": 16, "intermediate_size": 16, "num_hidden_layers": 1}
    config = LlamaConfig(
        num_attention_heads=2, pad_token_id=0, eos_token_id=1, bos_token_id=None, num_labels=1,
        initializer_range=0.1, **size | settings,
    )  # fmt: skip
    return (LlamaForSequenceClassification if name == "Reward" else LlamaForCausalLM)(config)


def trl_trainer(name, folder, optimizer=(LayerwiseSLBA, {}), model=None, keywords=(), **settings):
    """With `optimizer=None`, it is TRL's trainer as it comes, and `()` names none."""
    base, keywords = getattr(trl, f"{name}Trainer"), dict(keywords)
    usual = {
        "max_steps": 1, "use_cpu": True, "bf16": False, "report_to": "none", "logging_steps": 1,
        "save_strategy": "no", "disable_tqdm": True,
    }  # fmt: skip
    if name in ("GRPO", "RLOO"):
        usual |= {"num_generations": 4, "max_completion_length": 3}
        usual |= {"beta": 0.0} if "peft_config" not in keywords else {}
        keywords.setdefault("reward_funcs", count_a)
    if name in ("DPO", "KTO") and "peft_config" not in keywords:
        keywords["ref_model"] = llama(seed=1)
    if optimizer is not None:
        base = type("Mine", (SLBATrainer, base), {})
        keywords["optimizer_cls_and_kwargs"] = optimizer or None
    return base(
        model=llama(name) if model is None else model,
        args=getattr(trl, f"{name}Config")(str(folder), **usual | settings),
        train_dataset=Dataset.from_list(ROWS[name]),
        processing_class=letter_tokenizer(),
        **keywords,
    )
