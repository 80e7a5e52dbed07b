"""A pretrained model with a head for labels, and its description in the output folder."""

import json
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from torch_slba.text.errors import InputError, explained
from torch_slba.text.folder import DESCRIPTION, save_model
from torch_slba.text.native import load_native
from torch_slba.text.pooling import MeanScorer, exported
from torch_slba.text.scorers import PromptScorer, Scorer, linear_head, load_scorer
from torch_slba.text.tokens import Tokens

#: Version 2 adds `head` and `pairs`. It is written only if they matter.
VERSIONS = (1, 2)
_NO_HEAD = "This folder's head is for `torch-slba label`"


class Classifier(nn.Module):
    """At first it gives the scorer's probabilities. Unlike a prompt's, its head can be trained."""

    def __init__(
        self, scorer: Scorer, labels: list[str], max_tokens: int, pairs: bool = False
    ) -> None:
        super().__init__()
        self.scorer, self.labels, self.max_tokens, self.pairs = scorer, labels, max_tokens, pairs
        self.model = scorer.model
        #: None if the model has its own.
        self.head = linear_head(scorer) if isinstance(scorer, PromptScorer) else None
        self.eval()

    def forward(self, **inputs: Tensor) -> Tensor:
        if self.head is None:
            return self.model(**inputs).logits.float()
        assert isinstance(self.scorer, PromptScorer)
        return self.head(self.scorer.features(**inputs))

    def score(self, batch: Sequence[Tokens]) -> Tensor:
        return self(**self.scorer.padded(batch))

    def finished(self) -> "Classifier":
        """As it is to be saved and used."""
        if not (isinstance(self.scorer, MeanScorer) and self.head is not None):
            return self
        return Classifier(
            exported(self.scorer, self.head), self.labels, self.max_tokens, self.pairs
        )

    def save(self, folder: Path) -> None:
        description: dict[str, Any] = {
            "version": 1,
            "labels": self.labels,
            "prompts": self.scorer.prompts,
            "template": self.scorer.template,
            "max_tokens": self.max_tokens,
        }
        if self.pairs:
            description |= {"version": 2, "pairs": True}
        if self.head is None:
            description |= {"version": 2, "head": "native"}
            # So that `pipeline(..., truncation=True)` cuts a text where `label` does.
            self.scorer.tokenizer.model_max_length = self.max_tokens
        else:
            description |= {"bias": self.head.bias.tolist(), "weight": self.head.weight.tolist()}
            # `pipeline` would draw a head at random, so all its labels say what is wrong.
            self.model.config.id2label = {0: _NO_HEAD, 1: f"{_NO_HEAD}."}
            self.model.config.label2id = None

        def write(drafts: Path) -> None:
            self.model.save_pretrained(drafts)
            self.scorer.tokenizer.save_pretrained(drafts)
            (drafts / DESCRIPTION).write_text(json.dumps(description, ensure_ascii=False), "utf-8")

        save_model(folder, write)

    @classmethod
    def load(cls, folder: Path, device: str) -> "Classifier":
        path = folder / DESCRIPTION
        if not path.is_file():
            raise InputError(
                f"There is no {path}. Name the --output of a finished `torch-slba tune`; an "
                "interrupted one finishes when it is run again."
            )
        damaged = (f"{path} is damaged", "Copy or tune it again.")
        with explained(*damaged):
            saved = json.loads(path.read_bytes())
            if saved["version"] not in VERSIONS:
                raise InputError(f"{path} has version {saved['version']}. Upgrade torch_slba.")
            labels, prompts, template = saved["labels"], saved["prompts"], saved["template"]
            if not all(isinstance(text, str) for text in [*labels, *prompts, template]):
                raise TypeError("its labels, prompts and template are not all texts")
            settings = (labels, int(saved["max_tokens"]), bool(saved.get("pairs")))
        scorer: Scorer
        if saved.get("head") == "native":
            scorer = load_native(str(folder), labels, device)
        else:
            scorer = load_scorer(str(folder), prompts, template, device)
        classifier = cls(scorer, *settings)
        with explained(*damaged):
            classifier._take_head(saved)
        return classifier

    def _take_head(self, saved: dict[str, Any]) -> None:
        if self.head is not None:
            self.head.load_state_dict({key: torch.tensor(saved[key]) for key in ("weight", "bias")})
            agree = len(self.labels) == self.head.out_features
        else:
            agree = dict(enumerate(self.labels)) == self.model.config.id2label
        if not agree:
            raise ValueError("its labels are not those of the head")
