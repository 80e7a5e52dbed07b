"""A causal or sequence-to-sequence model: its tokens for an exchange, its losses and answers."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from torch_slba.text import models
from torch_slba.text.chat import ChatFormat, PlainFormat
from torch_slba.text.dialogues import Exchange
from torch_slba.text.errors import InputError
from torch_slba.text.tokens import Tokens, model_inputs, pad, tokenize

IGNORED = -100


class Lesson(NamedTuple):
    """An exchange in tokens."""

    #: The prompt's and then the answer's.
    tokens: Tokens
    #: Where the answer begins.
    start: int
    exchange: Exchange
    #: The text from which the answer's tokens were made.
    written: str


class Speaker:
    def __init__(self, model: Any, tokenizer: Any) -> None:
        self.model, self.tokenizer = model, tokenizer
        self.is_causal = not model.config.is_encoder_decoder
        self.is_chat = bool(tokenizer.chat_template)
        self._format = ChatFormat(tokenizer) if self.is_chat else PlainFormat()
        self._added = tokenizer.added_tokens_decoder
        self._filler = tokenizer.pad_token_id or 0
        if tokenizer.eos_token is None:
            raise InputError(
                "The tokenizer has no token to end an answer with. Set `eos_token` in its "
                "tokenizer_config.json."
            )

    def encode(self, exchange: Exchange) -> Lesson:
        """The prompt's tokens are those that the model will get when it is used."""
        text = self._format.prompt(exchange)
        marks: dict[str, Any] = {"add_special_tokens": not self.is_chat}
        prompt, end = tokenize(self.tokenizer, text, **marks), self.tokenizer.eos_token_id
        if not self.is_causal:
            if "tool_calls" in exchange.fields:
                raise InputError("calls a tool, which only a causal model can be taught.")
            answer = self.tokenizer(text_target=exchange.answer, verbose=False)["input_ids"]
            tokens = prompt + answer + [end] * (answer[-1:] != [end])
            return Lesson(tokens, len(prompt), exchange, exchange.answer)
        rest = self._format.continuation(text, exchange)
        # In context if possible, because tokenizers differ in how they spell a text's first word.
        tokens = tokenize(self.tokenizer, text + rest, **marks)
        if tokens[: len(prompt)] != prompt:
            tokens = prompt + tokenize(self.tokenizer, rest, add_special_tokens=False)
        is_ended = self._is_ended(rest, tokens[-1], exchange.answer.strip())
        return Lesson(tokens if is_ended else [*tokens, end], len(prompt), exchange, rest)

    def excess(self, lesson: Lesson, limit: int) -> int:
        """How many tokens too many there are. A decoder has room of its own for the answer."""
        return (len(lesson.tokens) if self.is_causal else lesson.start + 1) - limit

    def token_losses(self, batch: Sequence[Lesson]) -> Tensor:
        """The cross-entropy as (examples, tokens). It is zero on prompts and padding."""
        return self._cross_entropy(*self._padded(batch))

    def closure_for(self, batch: Sequence[Lesson]) -> Callable[[], Tensor]:
        """Its losses are scaled so that the mean of all is the loss of an answer's token."""
        inputs, targets = self._padded(batch)
        scale = targets.numel() / answer_tokens(batch)
        return lambda: scale * self._cross_entropy(inputs, targets)

    @torch.no_grad()
    def mean_loss(self, lessons: list[Lesson], batch_size: int) -> float:
        ordered = sorted(lessons, key=lambda lesson: len(lesson.tokens))
        batches = (ordered[i : i + batch_size] for i in range(0, len(ordered), batch_size))
        return sum(float(self.token_losses(b).sum()) for b in batches) / answer_tokens(lessons)

    @torch.no_grad()
    def answer(self, lesson: Lesson, most_tokens: int) -> str:
        """The likeliest token each time, so that before and after differ only by the training."""
        used = lesson.start if self.is_causal else 1
        room = models.token_limit(self.model, used + most_tokens) - used
        inputs = model_inputs([lesson.tokens[: lesson.start]], self._filler, self.model.device)
        with models.quietly():
            tokens = self.model.generate(
                **inputs, max_new_tokens=room, do_sample=False, num_beams=1, use_cache=True
            )
        return self.tokenizer.decode(tokens[0, used:], skip_special_tokens=True).strip()

    def stop_at(self, token: int) -> None:
        """Make generation stop at a token that ends an answer, as a base model's may not."""
        config = self.model.generation_config
        stops = config.eos_token_id
        stops = [stops] if isinstance(stops, int) else list(stops or [])
        if token not in stops:
            config.eos_token_id = [*stops, token]

    def _padded(self, batch: Sequence[Lesson]) -> tuple[dict[str, Tensor], Tensor]:
        """The model's inputs, and the token that is to follow each position."""
        device = self.model.device
        if self.is_causal:
            inputs = model_inputs([tokens[:-1] for tokens, *_ in batch], self._filler, device)
            labels = [[IGNORED] * (start - 1) + tokens[start:] for tokens, start, *_ in batch]
            return inputs, pad(labels, IGNORED, device)
        inputs = model_inputs([tokens[:start] for tokens, start, *_ in batch], self._filler, device)
        targets = pad([tokens[start:] for tokens, start, *_ in batch], IGNORED, device)
        inputs["decoder_input_ids"] = self._decoder_inputs(targets)
        inputs["decoder_attention_mask"] = (targets != IGNORED).long()
        return inputs, targets

    def _cross_entropy(self, inputs: dict[str, Tensor], targets: Tensor) -> Tensor:
        logits = self.model(**inputs, use_cache=False).logits.flatten(0, 1).float()
        losses = nn.functional.cross_entropy(logits, targets.flatten(), reduction="none")
        return losses.view_as(targets)

    def _is_ended(self, written: str, last: int, answer: str) -> bool:
        """Whether the template has closed the answer with a token at which generation can stop."""
        if last not in self._added or (answer and written.rstrip().endswith(answer)):
            return False
        closing = self._format.closing
        return self._added[last].special or bool(closing and written.endswith(closing))

    def _decoder_inputs(self, targets: Tensor) -> Tensor:
        if hasattr(self.model, "prepare_decoder_input_ids_from_labels"):
            return self.model.prepare_decoder_input_ids_from_labels(labels=targets)
        shifted = targets.roll(1, 1)
        shifted[:, 0] = self.model.generation_config.decoder_start_token_id
        return shifted.masked_fill(shifted == IGNORED, self._filler)


def answer_tokens(lessons: Sequence[Lesson]) -> int:
    return sum(len(tokens) - start for tokens, start, *_ in lessons)


def load_speaker(name: str, device: str, dtype: str) -> Speaker:
    config = models.load_config(name)
    if not (config.is_encoder_decoder or models.is_causal(config)):
        raise InputError(
            f"{name} does not write text. Choose a causal or sequence-to-sequence model, or tune "
            "this one to give labels with `torch-slba tune`."
        )
    tokenizer = models.load_tokenizer(name)
    model = models.load_model(models.whole_loader(config), name, config, device, dtype)
    return Speaker(model, tokenizer)
