"""Two ways for a pretrained model to score labels, from a prompt that describes each."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn

from torch_slba.text.errors import InputError

Tokens = list[int]
# The inverse temperature that sentence-transformers trains its cosines with.
COSINE_SCALE = 20


class Scorer:
    """From tokenized texts to one logit for each label."""

    default_template = "{text}"

    def __init__(
        self, model: Any, tokenizer: Any, prompts: list[str], template: str | None
    ) -> None:
        self.model, self.tokenizer, self.prompts = model.eval(), tokenizer, prompts
        self.template = template or self.default_template
        if "{text}" not in self.template:
            raise InputError("--template must contain {text}.")
        self.prompt_tokens = self.encode_prompts()

    def encode_prompts(self) -> list:
        raise NotImplementedError

    def features(self, input_ids: Tensor, attention_mask: Tensor) -> Tensor:
        """One float32 vector for each text."""
        raise NotImplementedError

    def head(self) -> tuple[Tensor, Tensor | None]:
        """The weight and the bias that the prompts give, from features to logits."""
        raise NotImplementedError

    def __call__(self, batch: Sequence[Tokens]) -> Tensor:
        return nn.functional.linear(self.features(**self.padded(batch)), *self.head())

    def encode(self, texts: list[str], max_tokens: int) -> list[Tokens]:
        """Each text in the template. A long text is cut; the template never is."""
        # RoBERTa's positions start at 2.
        positions = getattr(self.model.config, "max_position_embeddings", max_tokens + 2) - 2
        room = min(max_tokens, positions) - len(self._in_template([""])[0])
        if room < 1:
            raise InputError("The template leaves no room for the text. Raise --max-tokens.")
        pieces = self.tokenizer(texts, add_special_tokens=False, verbose=False)["input_ids"]
        return self._in_template(
            [
                text if len(tokens) <= room else self.tokenizer.decode(tokens[:room])
                for text, tokens in zip(texts, pieces, strict=True)
            ]
        )

    def _in_template(self, texts: list[str]) -> list[Tokens]:
        filled = [self.template.replace("{text}", text) for text in texts]
        return self.tokenizer(filled)["input_ids"]

    def padded(self, batch: Sequence[Tokens]) -> dict[str, Tensor]:
        """The model's inputs, padded on the right to the longest text only."""
        longest, padding = max(map(len, batch)), self.tokenizer.pad_token_id or 0
        device = self.model.device
        ids = torch.tensor([row + [padding] * (longest - len(row)) for row in batch], device=device)
        lengths = torch.tensor(list(map(len, batch)), device=device)
        mask = (torch.arange(longest, device=device) < lengths[:, None]).long()
        return {"input_ids": ids, "attention_mask": mask}


class SimilarityScorer(Scorer):
    """For encoders: a multiple of the cosine between the mean embeddings of text and prompt."""

    def encode_prompts(self) -> list[Tokens]:
        return self.tokenizer(self.prompts)["input_ids"]

    def features(self, input_ids: Tensor, attention_mask: Tensor) -> Tensor:
        hidden = self.model.base_model(input_ids=input_ids, attention_mask=attention_mask)[0]
        return nn.functional.normalize((hidden.float() * attention_mask[..., None]).sum(1), dim=-1)

    def head(self) -> tuple[Tensor, None]:
        return COSINE_SCALE * self.features(**self.padded(self.prompt_tokens)), None

    def __call__(self, batch: Sequence[Tokens]) -> Tensor:
        # The prompts share the texts' pass.
        embeddings = self.features(**self.padded([*batch, *self.prompt_tokens]))
        return COSINE_SCALE * embeddings[: len(batch)] @ embeddings[len(batch) :].T


class NextTokenScorer(Scorer):
    """For causal models: the logit of each prompt's first token, as the next one after the text."""

    default_template = "{text}\nCategory:"

    def encode_prompts(self) -> list[int]:
        # In context, because tokenizers differ in how they spell a word's leading space.
        context = self.template.replace("{text}", "text")
        start = len(self.tokenizer.encode(context, add_special_tokens=False))
        return [
            self.tokenizer.encode(f"{context} {prompt}", add_special_tokens=False)[start]
            for prompt in self.prompts
        ]

    def features(self, input_ids: Tensor, attention_mask: Tensor) -> Tensor:
        hidden = self.model.base_model(
            input_ids=input_ids, attention_mask=attention_mask, use_cache=False
        )[0]
        return hidden[torch.arange(len(hidden)), attention_mask.sum(1) - 1].float()

    def head(self) -> tuple[Tensor, Tensor | None]:
        # Only the labels' rows: the whole vocabulary would cost more than the model.
        head, rows = self.model.get_output_embeddings(), self.prompt_tokens
        return head.weight[rows].float(), None if head.bias is None else head.bias[rows].float()


def load_scorer(
    name: str, prompts: list[str], template: str | None, device: str, dtype: str = "auto"
) -> Scorer:
    """The scorer that suits a model, given by its Hugging Face name or its folder."""
    try:
        from transformers import AutoConfig, AutoModel, AutoModelForCausalLM, AutoTokenizer
    except ImportError as error:
        raise InputError(f"{error}. Install torch_slba with its `text` extra.") from None
    try:
        torch.empty(0, device=device)
    except (RuntimeError, AssertionError) as error:
        raise InputError(f"--device {device} cannot be used here: {error}") from None
    try:
        config, tokenizer = AutoConfig.from_pretrained(name), AutoTokenizer.from_pretrained(name)
    except (OSError, ValueError) as error:
        raise InputError(f"Cannot load the model {name!r}: {error}") from None
    if config.is_encoder_decoder:
        raise InputError(f"{name} is an encoder-decoder. Choose an encoder or a causal model.")
    is_causal = any(a.endswith(("ForCausalLM", "LMHeadModel")) for a in config.architectures or [])
    loader = AutoModelForCausalLM if is_causal else AutoModel
    model = loader.from_pretrained(name, config=config, dtype=dtype).to(device)
    scorer_class = NextTokenScorer if is_causal else SimilarityScorer
    return scorer_class(model, tokenizer, prompts, template)
