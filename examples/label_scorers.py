"""Two ways to make a pretrained model score labels without adding a head to it."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager

import torch
from labelled_text import InputError
from torch import Tensor, nn
from transformers import AutoConfig, AutoModel, AutoModelForCausalLM, AutoTokenizer

Tokens = list[int]


class Scorer:
    """From tokenized texts to one logit for each label."""

    default_template = "{text}"

    def __init__(self, model: nn.Module, tokenizer, prompts: list[str], template: str | None):
        self.model, self.tokenizer = model.eval(), tokenizer
        self.template = template or self.default_template
        if "{text}" not in self.template:
            raise InputError("--template must contain {text}.")
        self.prompts = self.encode_prompts(prompts)

    def encode_prompts(self, prompts: list[str]) -> list:
        raise NotImplementedError

    def __call__(self, batch: Sequence[Tokens]) -> Tensor:
        raise NotImplementedError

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

    def hidden_states(self, batch: Sequence[Tokens]) -> tuple[Tensor, Tensor]:
        """The last layer's output and the mask, padded on the right to the longest text only."""
        longest, padding = max(map(len, batch)), self.tokenizer.pad_token_id or 0
        device = self.model.device
        ids = torch.tensor([row + [padding] * (longest - len(row)) for row in batch], device=device)
        lengths = torch.tensor(list(map(len, batch)), device=device)
        mask = (torch.arange(longest, device=device) < lengths[:, None]).long()
        return self.model.base_model(input_ids=ids, attention_mask=mask)[0], mask


class SimilarityScorer(Scorer):
    """For encoders: 20 × the cosine between the mean embeddings of the text and of a prompt."""

    def encode_prompts(self, prompts: list[str]) -> list[Tokens]:
        return self.tokenizer(prompts)["input_ids"]

    def __call__(self, batch: Sequence[Tokens]) -> Tensor:
        hidden, mask = self.hidden_states([*batch, *self.prompts])
        embeddings = nn.functional.normalize((hidden.float() * mask[..., None]).sum(1), dim=-1)
        return 20 * embeddings[: len(batch)] @ embeddings[len(batch) :].T


class NextTokenScorer(Scorer):
    """For causal models: the logit of each prompt's first token, as the next one after the text."""

    default_template = "{text}\nCategory:"

    def encode_prompts(self, prompts: list[str]) -> list[int]:
        # In context, because tokenizers differ in how they spell a word's leading space.
        context = self.template.replace("{text}", "text")
        start = len(self.tokenizer.encode(context, add_special_tokens=False))
        tokens = [
            self.tokenizer.encode(f"{context} {prompt}", add_special_tokens=False)[start]
            for prompt in prompts
        ]
        if len(set(tokens)) < len(tokens):
            raise InputError(
                f"Some of the prompts {prompts} begin with the same token, so a causal model "
                "cannot tell them apart. Give each label another word with --prompt LABEL=WORD."
            )
        return tokens

    def __call__(self, batch: Sequence[Tokens]) -> Tensor:
        hidden, mask = self.hidden_states(batch)
        last = hidden[torch.arange(len(batch)), mask.sum(1) - 1].float()
        # Only the labels' rows of the head: the whole vocabulary would cost more than the model.
        head = self.model.get_output_embeddings()
        bias = None if head.bias is None else head.bias[self.prompts].float()
        return nn.functional.linear(last, head.weight[self.prompts].float(), bias)


def load_scorer(name: str, prompts: list[str], template: str | None, device: str) -> Scorer:
    """The scorer that suits a model, given by its Hugging Face name or its folder."""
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
    config.use_cache = False
    is_causal = any(a.endswith(("ForCausalLM", "LMHeadModel")) for a in config.architectures or [])
    loader = AutoModelForCausalLM if is_causal else AutoModel
    model = loader.from_pretrained(name, config=config).to(device)
    scorer_class = NextTokenScorer if is_causal else SimilarityScorer
    return scorer_class(model, tokenizer, prompts, template)


@contextmanager
def computed_once(layers: Sequence[nn.Module]) -> Iterator[None]:
    """Make each layer repeat its first output.

    All evaluations of a step see one batch, so the layers below the first rotation need run once.
    """

    def remembering(forward):
        outputs = []

        def repeat(*args, **kwargs):
            if not outputs:
                outputs.append(forward(*args, **kwargs))
            return outputs[0]

        return repeat

    for layer in layers:
        layer.forward = remembering(layer.forward)
    try:
        yield
    finally:
        for layer in layers:
            del layer.forward
