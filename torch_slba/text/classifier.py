"""A pretrained model with a linear head, and the folder that holds them."""

import json
from collections.abc import Sequence
from pathlib import Path

import torch
from torch import Tensor, nn

from torch_slba.text.errors import InputError
from torch_slba.text.scorers import Scorer, Tokens, load_scorer

#: Beside the files of `save_pretrained`. It holds the head too, which is small.
DESCRIPTION = "classifier.json"
VERSION = 1


class Classifier(nn.Module):
    """At first it gives the scorer's probabilities. Unlike there, the head can be trained."""

    def __init__(self, scorer: Scorer, labels: list[str], max_tokens: int) -> None:
        super().__init__()
        self.scorer, self.labels, self.max_tokens = scorer, labels, max_tokens
        self.model = scorer.model
        with torch.no_grad():
            weight, bias = scorer.head()
            self.head = nn.Linear(weight.shape[1], len(weight), device=weight.device)
            # The softmax ignores what all logits share, but a dither relative to their size would
            # grow with it: GPT-2's all lie near −100.
            self.head.weight.copy_(weight - weight.mean(0))
            self.head.bias.zero_().add_(0 if bias is None else bias - bias.mean())
        self.eval()

    def forward(self, input_ids: Tensor, attention_mask: Tensor) -> Tensor:
        return self.head(self.scorer.features(input_ids, attention_mask))

    def score(self, batch: Sequence[Tokens]) -> Tensor:
        return self(**self.scorer.padded(batch))

    def save(self, folder: Path) -> None:
        # Gone first and written last, so that it marks a whole folder.
        (folder / DESCRIPTION).unlink(missing_ok=True)
        self.model.save_pretrained(folder)
        self.scorer.tokenizer.save_pretrained(folder)
        description = {
            "version": VERSION,
            "labels": self.labels,
            "prompts": self.scorer.prompts,
            "template": self.scorer.template,
            "max_tokens": self.max_tokens,
            "bias": self.head.bias.tolist(),
            "weight": self.head.weight.tolist(),
        }
        (folder / DESCRIPTION).write_text(json.dumps(description, ensure_ascii=False), "utf-8")

    @classmethod
    def load(cls, folder: Path, device: str) -> "Classifier":
        path = folder / DESCRIPTION
        if not path.is_file():
            raise InputError(
                f"There is no {path}. Name the --output of a finished `torch-slba tune`; an "
                "interrupted one finishes when it is run again."
            )
        try:
            saved = json.loads(path.read_bytes())
            if saved["version"] != VERSION:
                raise InputError(f"{path} has version {saved['version']}. Upgrade torch_slba.")
            scorer = load_scorer(str(folder), saved["prompts"], saved["template"], device)
            classifier = cls(scorer, saved["labels"], saved["max_tokens"])
            head = {name: torch.tensor(saved[name]) for name in ("weight", "bias")}
        except (json.JSONDecodeError, UnicodeDecodeError, KeyError, TypeError) as error:
            raise InputError(f"{path} is damaged ({error!r}). Copy or tune it again.") from None
        classifier.head.load_state_dict(head)
        return classifier
