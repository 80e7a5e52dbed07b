"""Two ways for a pretrained model to score labels, from a prompt that describes each."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn

from torch_slba.text import models
from torch_slba.text.errors import InputError
from torch_slba.text.escaping import note
from torch_slba.text.reader import Text
from torch_slba.text.tokens import Tokens, model_inputs, tokenize

# The inverse temperature that sentence-transformers trains its cosines with.
COSINE_SCALE = 20
_PROMPT_TOKENS = 512
_PROMPTS_IN_A_PASS = 256


class Scorer:
    """From texts to tokens, and from a batch of those to one logit for each label."""

    prompts: list[str]
    template: str

    def __init__(self, model: Any, tokenizer: Any) -> None:
        self.model, self.tokenizer = model.eval(), tokenizer

    def __call__(self, batch: Sequence[Tokens]) -> Tensor:
        raise NotImplementedError

    def encode_one(self, parts: list[str], limit: int) -> Tokens:
        """At most `limit` tokens for one text, or for the two of a pair."""
        raise NotImplementedError

    def encode(self, texts: Sequence[Text], max_tokens: int) -> list[Tokens]:
        limit = models.token_limit(self.model, max_tokens)
        characters = models.CHARACTERS_PER_TOKEN * limit
        rows = []
        for text in texts:
            parts = [part[:characters] for part in ([text] if isinstance(text, str) else text)]
            if not (tokens := self.encode_one(parts, limit)):
                raise InputError(f"The tokenizer makes nothing of {parts[0][:80]!r}. Delete it.")
            rows.append(tokens)
        models.require_known_tokens(self.model, rows)
        return rows

    def padded(self, batch: Sequence[Tokens]) -> dict[str, Tensor]:
        return model_inputs(batch, self.tokenizer.pad_token_id or 0, self.model.device)


class PromptScorer(Scorer):
    """A scorer whose logits are linear in some features of the text."""

    default_template = "{text}"

    def __init__(
        self, model: Any, tokenizer: Any, prompts: list[str], template: str | None
    ) -> None:
        super().__init__(model, tokenizer)
        self.prompts, self.template = prompts, template or self.default_template
        if "{text}" not in self.template:
            raise InputError("--template must contain {text}.")
        self.prompt_tokens = self.encode_prompts()
        self._template_lengths = {count: len(self.in_template([""] * count)) for count in (1, 2)}

    def encode_prompts(self) -> list:
        raise NotImplementedError

    def in_template(self, parts: list[str]) -> Tokens:
        raise NotImplementedError

    def features(self, **inputs: Tensor) -> Tensor:
        """One float32 vector for each text."""
        raise NotImplementedError

    def head(self) -> tuple[Tensor, Tensor | None]:
        """The weight and the bias that the prompts give, from features to logits."""
        raise NotImplementedError

    def encode_one(self, parts: list[str], limit: int) -> Tokens:
        """A long text is cut, and of a pair the longer one first. The template never is."""
        copies = self.template.count("{text}")
        room = (limit - self._template_lengths[len(parts)]) // copies
        if room < len(parts):
            raise InputError("The template leaves no room for the text. Raise --max-tokens.")
        pieces = [tokenize(self.tokenizer, part, add_special_tokens=False) for part in parts]
        if len(parts) == 2:
            room = max(room // 2, room - min(map(len, pieces)))
        return self.in_template(
            [
                part if len(tokens) <= room else self.tokenizer.decode(tokens[:room])
                for part, tokens in zip(parts, pieces, strict=True)
            ]
        )


class SimilarityScorer(PromptScorer):
    """For encoders: a multiple of the cosine between the mean embeddings of text and prompt."""

    def encode_prompts(self) -> list[Tokens]:
        limit = models.token_limit(self.model, _PROMPT_TOKENS)
        rows = self.tokenizer(self.prompts, truncation=True, max_length=limit)["input_ids"]
        models.require_known_tokens(self.model, rows)
        return rows

    def in_template(self, parts: list[str]) -> Tokens:
        # An empty second text would not count as one, and its separator would be missed.
        second = [part or " " for part in parts[1:]]
        return tokenize(self.tokenizer, self.template.replace("{text}", parts[0]), *second)

    def features(self, **inputs: Tensor) -> Tensor:
        hidden = self.model.base_model(**inputs)[0].float()
        return nn.functional.normalize(
            (hidden * inputs["attention_mask"][..., None]).sum(1), dim=-1
        )

    def head(self) -> tuple[Tensor, None]:
        starts = range(0, len(self.prompts), _PROMPTS_IN_A_PASS)
        batches = (self.prompt_tokens[start : start + _PROMPTS_IN_A_PASS] for start in starts)
        return COSINE_SCALE * torch.cat([self.features(**self.padded(b)) for b in batches]), None

    def __call__(self, batch: Sequence[Tokens]) -> Tensor:
        # The prompts share the texts' pass.
        embeddings = self.features(**self.padded([*batch, *self.prompt_tokens]))
        return COSINE_SCALE * embeddings[: len(batch)] @ embeddings[len(batch) :].T


class NextTokenScorer(PromptScorer):
    """For causal models: the logit of each prompt's first token, as the next one after the text."""

    default_template = "{text}\nCategory:"

    def __init__(
        self, model: Any, tokenizer: Any, prompts: list[str], template: str | None
    ) -> None:
        super().__init__(model, tokenizer, prompts, template)
        #: Gemma bounds its logits by cap · tanh(logit / cap).
        self.cap = getattr(model.config.get_text_config(), "final_logit_softcapping", None)
        self.scale = self._measure_scale()

    def encode_prompts(self) -> list[int]:
        # In context, because tokenizers differ in how they spell a word's leading space.
        context = self.template.replace("{text}", "text")
        start = len(self.tokenizer.encode(context, add_special_tokens=False))
        rows = [
            self.tokenizer.encode(f"{context} {prompt}", add_special_tokens=False)[start:]
            for prompt in self.prompts
        ]
        if not all(rows):
            raise InputError("The tokenizer makes nothing of a label. Describe it with --prompt.")
        models.require_known_tokens(self.model, rows)
        return [row[0] for row in rows]

    def in_template(self, parts: list[str]) -> Tokens:
        return tokenize(self.tokenizer, self.template.replace("{text}", "\n".join(parts)))

    def features(self, **inputs: Tensor) -> Tensor:
        hidden = self.model.base_model(**inputs, use_cache=False)[0]
        return hidden[torch.arange(len(hidden)), inputs["attention_mask"].sum(1) - 1].float()

    def head(self) -> tuple[Tensor, Tensor | None]:
        # Only the labels' rows: the whole vocabulary would cost more than the model.
        head, rows = self.model.get_output_embeddings(), self.prompt_tokens
        bias = None if head.bias is None else self.scale * head.bias[rows].float()
        return self.scale * head.weight[rows].float(), bias

    def __call__(self, batch: Sequence[Tokens]) -> Tensor:
        logits = nn.functional.linear(self.features(**self.padded(batch)), *self.head())
        return self.cap * torch.tanh(logits / self.cap) if self.cap else logits

    @torch.no_grad()
    def _measure_scale(self) -> float:
        """The factor on the model's logits. Each family has its own name for it, or none."""
        inputs, head = self.padded([self.prompt_tokens[:1]]), self.model.get_output_embeddings()
        own = self.model(**inputs, use_cache=False).logits[0, -1].float()
        plain = head(self.features(**inputs).to(head.weight.dtype))[0, : len(own)].float()
        # Some models rule tokens out, and near its cap a logit has lost its digits.
        usable = own.abs() < (0.9 * self.cap if self.cap else torch.finfo(torch.float16).max)
        own, plain = own[usable], plain[usable]
        own = self.cap * torch.atanh(own / self.cap) if self.cap else own
        if torch.equal(own, plain):
            return 1.0
        scale = float(own @ plain / (plain @ plain))
        if (own - scale * plain).norm() <= 0.05 * own.norm():
            return scale
        note(
            "warning: this model's head is more than a linear layer, so the labels' first scores "
            "are not its own predictions."
        )
        return 1.0


def load_scorer(
    name: str, prompts: list[str], template: str | None, device: str, dtype: str = "auto"
) -> PromptScorer:
    """The scorer that suits a model, given by its Hugging Face name or its folder."""
    config, tokenizer = load_classifiable(name)
    model = models.load_model(models.usual_loader(config), name, config, device, dtype)
    scorer_class = NextTokenScorer if models.is_causal(config) else SimilarityScorer
    return scorer_class(model, tokenizer, prompts, template)


def load_classifiable(name: str, keeps_head: bool = False) -> tuple[Any, Any]:
    """The configuration and the tokenizer of an encoder or a causal model."""
    config = models.load_config(name)
    if config.is_encoder_decoder:
        raise InputError(
            f"{name} is an encoder-decoder. Choose an encoder or a causal model, or teach it the "
            "labels as answers with `torch-slba teach`."
        )
    if not keeps_head and vars(config).pop("last_layer_pools", False):
        # The layer that an earlier `tune` added is a part of its head.
        config.num_hidden_layers -= 1
    return config, models.load_tokenizer(name)


@torch.no_grad()
def linear_head(scorer: PromptScorer) -> nn.Linear:
    weight, bias = scorer.head()
    head = nn.Linear(weight.shape[1], len(weight), device=weight.device)
    # The softmax ignores what all logits share, but a dither relative to their size would grow
    # with it: GPT-2's all lie near −100.
    head.weight.copy_(weight - weight.mean(0))
    head.bias.zero_().add_(0 if bias is None else bias - bias.mean())
    return head
