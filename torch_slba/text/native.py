"""A model's own classification head, which transformers loads and runs without our code."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn

from torch_slba.text import models
from torch_slba.text.errors import InputError
from torch_slba.text.scorers import Scorer, load_classifiable
from torch_slba.text.tokens import Tokens, tokenize
from torch_slba.text.training import some_of

#: `pipeline` does not cut texts, so after training they are read at least this far.
READ_TOKENS = 512
_SAMPLED_TEXTS = 512
_PASSED_SIZE = 0.3


class NativeScorer(Scorer):
    """The logits of an `AutoModelForSequenceClassification`, on texts as `pipeline` feeds them."""

    def __init__(self, model: Any, tokenizer: Any) -> None:
        super().__init__(model, tokenizer)
        self.prompts, self.template = [], "{text}"
        body = set(model.base_model.modules())
        layers = [
            module
            for name, module in model.named_modules()
            if isinstance(module, nn.Linear) and (module not in body or "pooler" in name.split("."))
        ]
        if not layers or layers[-1].out_features != model.config.num_labels:
            raise InputError(f"{type(model).__name__} has no linear head. Give --head prompts.")
        self.output_layer = layers[-1]
        self.hidden_layers = [m for m in layers[:-1] if m.in_features == m.out_features]

    def encode_one(self, parts: list[str], limit: int) -> Tokens:
        if limit < self.tokenizer.num_special_tokens_to_add(len(parts) == 2) + len(parts):
            raise InputError("There is no room for the text. Raise --max-tokens.")
        return tokenize(self.tokenizer, *parts, truncation=True, max_length=limit)

    def padded(self, batch: Sequence[Tokens]) -> dict[str, Tensor]:
        inputs = super().padded(batch)
        # A causal model finds a text's end by this token, and not by the mask.
        filler = self.model.config.get_text_config().pad_token_id
        inputs["input_ids"].masked_fill_(inputs["attention_mask"] == 0, filler)
        return inputs

    def __call__(self, batch: Sequence[Tokens]) -> Tensor:
        return self.model(**self.padded(batch)).logits.float()

    @torch.no_grad()
    def start_head(self, examples: list[tuple[Tokens, int]], batch_size: int) -> None:
        """Make the head compare a text with the mean of each label's texts and its prompt.

        A random head starts from nothing, and a random pooler distorts what the model knows.
        """
        prompts = self.encode(self.prompts, READ_TOKENS) if self.prompts else []
        described = [(tokens, label) for label, tokens in enumerate(prompts)]
        sample = sorted(some_of(examples, _SAMPLED_TEXTS) + described, key=lambda row: len(row[0]))
        texts, labels = zip(*sample, strict=True)
        batches = [texts[start : start + batch_size] for start in range(0, len(texts), batch_size)]
        for layer in self.hidden_layers:
            pass_through(layer, self._inputs_of(layer, batches))
        features = self._inputs_of(self.output_layer, batches)
        point_at_means(self.output_layer, features, torch.tensor(labels, device=features.device))

    def _inputs_of(self, layer: nn.Module, batches: Sequence[Sequence[Tokens]]) -> Tensor:
        """One row for each text."""
        seen: list[Tensor] = []
        rows = []
        with layer.register_forward_pre_hook(lambda _, args: seen.append(args[0])):
            for batch in batches:
                self(batch)
                inputs = seen.pop()
                if inputs.ndim == 3:  # A causal model scores every token, and keeps the last.
                    inputs = inputs[torch.arange(len(batch)), [len(row) - 1 for row in batch]]
                rows.append(inputs.float())
        return torch.cat(rows)


def pass_through(layer: nn.Linear, inputs: Tensor) -> None:
    """Make a square layer hand on its inputs, at a size that its activation hardly bends."""
    centre = inputs.mean(0) * (layer.bias is not None)
    scale = _PASSED_SIZE / size_of(inputs - centre)
    layer.weight.zero_().diagonal().fill_(scale)
    if layer.bias is not None:
        layer.bias.copy_(-scale * centre)


def point_at_means(layer: nn.Linear, features: Tensor, labels: Tensor) -> None:
    """Give each label the direction of its mean, for logits of size 1 around 0."""
    centre = features.mean(0)
    members = nn.functional.one_hot(labels, layer.out_features).T.float()
    weight = nn.functional.normalize(members @ (features - centre))
    # The softmax ignores what all logits share, but a dither relative to their size would not.
    weight -= weight.mean(0)
    if layer.bias is None:
        direction = nn.functional.normalize(centre, dim=0)
        weight -= torch.outer(weight @ direction, direction)
    weight /= size_of((features - centre) @ weight.T)
    layer.weight.copy_(weight)
    if layer.bias is not None:
        layer.bias.copy_(-weight @ centre)


def size_of(values: Tensor) -> float:
    """The root mean square, or 1 if the texts are all alike."""
    size = float(values.square().mean().sqrt())
    return size if size > torch.finfo(values.dtype).eps else 1.0


def has_native_head(config: Any) -> bool:
    return type(config) in models.import_transformers().MODEL_FOR_SEQUENCE_CLASSIFICATION_MAPPING


def load_native(
    name: str, labels: list[str], device: str, dtype: str = "auto", new_head: bool = False
) -> NativeScorer:
    config, tokenizer = load_classifiable(name, keeps_head=not new_head)
    transformers = models.import_transformers()
    if not has_native_head(config):
        raise InputError(f"{name} has no classification head of its own. Give --head prompts.")
    if new_head:
        config.id2label = dict(enumerate(labels))
        config.label2id = {label: index for index, label in enumerate(labels)}
        config.problem_type = "single_label_classification"
        if tokenizer.pad_token is None:
            tokenizer.pad_token = tokenizer.eos_token or tokenizer.unk_token
        tokenizer.padding_side = tokenizer.truncation_side = "right"
        text_config = config.get_text_config()
        if tokenizer.pad_token_id is not None or getattr(text_config, "pad_token_id", None) is None:
            text_config.pad_token_id = tokenizer.pad_token_id or 0
    loader = transformers.AutoModelForSequenceClassification
    return NativeScorer(models.load_model(loader, name, config, device, dtype, new_head), tokenizer)
