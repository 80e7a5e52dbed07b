"""Handing a head on the mean of a text's tokens to transformers, whose own heads read the first.

The mean learns far better from forward passes, since every token then gets an error. An encoder
like BERT can compute it by itself: one more layer attends to all tokens alike, and its output
drowns the first token's own. The folder then holds an ordinary model.
"""

import copy
import random
from contextlib import suppress
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from torch_slba.text.layers import text_layers, writers_of
from torch_slba.text.native import NativeScorer
from torch_slba.text.scorers import SimilarityScorer, linear_head

# Powers of two that half precision holds. Queries and keys this small give equal scores, and an
# activation is linear on values this small.
_SMALL, _LARGE = 2.0**-6, 2.0**15
# A trained head hardly changes its size, so this sets it. Half was slightly more accurate on TREC.
_SOFTENING = 0.5
# An export errs by a hundredth, or by a seventh under MPNet's biases for positions. That is still
# more accurate than a head on the first token.
_LARGEST_ERROR = 0.25


class MeanScorer(SimilarityScorer):
    """Its features are centred, as the layer's norm leaves them."""

    def __init__(self, native: NativeScorer, prompts: list[str]) -> None:
        super().__init__(native.model, native.tokenizer, prompts, None)
        self.encode_one = native.encode_one  # type: ignore[method-assign]
        # Texts of several lengths, on which to check an export.
        known = min(len(self.tokenizer), self.model.get_input_embeddings().num_embeddings)
        draw = partial(random.Random(0).choices, range(known))
        words = (
            self.tokenizer.decode(draw(k=k), skip_special_tokens=True) for k in range(1, 17, 2)
        )
        self.samples = self.encode([f"{prompts[0]} {text}" for text in words], 64)

    def head(self) -> tuple[Tensor, None]:
        return _SOFTENING * super().head()[0], None

    def features(self, **inputs: Tensor) -> Tensor:
        mean = super().features(**inputs)
        return nn.functional.normalize(mean - mean.mean(-1, keepdim=True), dim=-1)


@torch.no_grad()
def is_exportable(scorer: MeanScorer) -> bool:
    """Whether this architecture, given the layer and a head, scores some texts as they do."""
    head, texts = linear_head(scorer), scorer.samples
    wanted = head(scorer.features(**scorer.padded(texts)))
    # What cannot take the layer fails in ways of its own.
    with suppress(ValueError, LookupError, RuntimeError, AttributeError, TypeError):
        error = exported(scorer, head)(texts) - wanted
        return bool(error.norm() <= _LARGEST_ERROR * (wanted - wanted.mean(0)).norm())
    return False


@torch.no_grad()
def exported(scorer: MeanScorer, head: nn.Linear) -> NativeScorer:
    """A new model, which shares the scorer's weights."""
    tensors = scorer.model.base_model.state_dict(keep_vars=True)
    shared = {id(t): t for name, t in tensors.items() if "pooler" not in name}
    native = NativeScorer(copy.deepcopy(scorer.model, shared), scorer.tokenizer)
    append_pooling_layer(native.model)
    (hidden,), output, count = native.hidden_layers, native.output_layer, head.out_features
    if 2 * count > hidden.out_features:
        raise ValueError("too many labels")
    # A norm's output is longer than the features by this factor.
    weight, bias = _SMALL * head.weight / head.in_features**0.5, _SMALL * head.bias
    # f(z) − f(−z) is linear in z under ReLU and GELU, and nearly so under tanh.
    hidden.weight.zero_()[: 2 * count] = torch.cat([weight, -weight])
    hidden.bias.zero_()[: 2 * count] = torch.cat([bias, -bias])
    output.bias.zero_()
    output.weight.zero_().diagonal().fill_(1)
    output.weight.diagonal(count).fill_(-1)
    # The activation's slope is 1 or 2.
    own, wanted = native(scorer.samples), head(scorer.features(**scorer.padded(scorer.samples)))
    output.weight.mul_(2 ** (wanted.norm() / own.norm()).log2().round())
    return native


def append_pooling_layer(model: Any) -> None:
    last = text_layers(model)[-1]
    (stack,) = (m for m in model.modules() if isinstance(m, nn.ModuleList) and last in m)
    writers = {model.get_submodule(name) for name in writers_of(model) if "@" not in name}
    attention_output, _ = (name for name, module in last.named_modules() if module in writers)
    layer = copy.deepcopy(last, {id(model.config): model.config})
    for name, module in layer.named_modules():
        for parameter in module.parameters(recurse=False):
            parameter.zero_()
        if isinstance(module, nn.LayerNorm):
            module.weight.fill_(1)
        elif name == attention_output:
            module.weight.diagonal().fill_(_LARGE)
        elif isinstance(module, nn.Linear) and last.get_submodule(name) not in writers:
            module.weight.diagonal().fill_(_SMALL)
    stack.append(layer)
    model.config.num_hidden_layers += 1
    model.config.last_layer_pools = True
