"""Which layers of a transformer to tune."""

from collections.abc import Collection
from typing import Any, NamedTuple

import torch
from torch import nn

from torch_slba.layerwise.runners.eager.structure import find_writers
from torch_slba.text.errors import InputError
from torch_slba.text.escaping import note

# What the usual families of models call their query and value projections, alone or fused.
QUERY_AND_VALUE = {
    "query", "value", "q_proj", "v_proj", "q_lin", "v_lin", "q", "v", "query_proj", "value_proj",
    "c_attn", "query_key_value", "qkv_proj", "Wqkv",
}  # fmt: skip
#: In place of names: the layers that write to the residual stream, which the guided step reaches.
WRITERS = None


class Targets(NamedTuple):
    names: list[str]
    #: How many of the transformer's layers they are taken from.
    layers: int


def last_layers(
    model: Any,
    count: int | None,
    targets: list[str] | None,
    usual: Collection[str] | None = QUERY_AND_VALUE,
) -> Targets:
    """The targets, or else the usual ones, in the last `count` layers, or else in the last half."""
    layers = text_layers(model)
    layers = layers[-count:] if count else layers[len(layers) // 2 :]
    tuned = {module for layer in layers for module in layer.modules()}
    ends = tuple(f".{end}" for end in targets or usual or writers_of(model))
    names = [name for name, m in model.named_modules() if m in tuned and f".{name}".endswith(ends)]
    unmatched = [end for end in targets or () if not any(n.endswith(f".{end}") for n in names)]
    choices = [name for name, m in layers[-1].named_modules() if hasattr(m, "weight")]
    if not names:
        raise InputError(f"Found nothing to tune. Give --targets from {choices}.")
    if unmatched:
        note(f"warning: --targets {unmatched} match none of {choices}.")
    return Targets(names, len(layers))


def writers_of(model: Any) -> set[str]:
    tokens = torch.ones(1, 3, dtype=torch.long, device=model.device)
    inputs: dict[str, Any] = {"input_ids": tokens, "attention_mask": tokens}
    if model.config.is_encoder_decoder:
        inputs["decoder_input_ids"] = tokens
    if model.can_generate():
        inputs["use_cache"] = False
    return find_writers(model, lambda: model(**inputs))


def text_layers(model: Any) -> list[nn.Module]:
    """The stack that ends in the model's output: not an image tower's, nor its encoder's."""
    config = model.config
    is_composite = config.is_encoder_decoder or config.get_text_config() is not config
    body = model.get_decoder() if is_composite else model
    config = getattr(body, "config", config).get_text_config()
    names = ("decoder_layers", "num_decoder_layers") if model.config.is_encoder_decoder else ()
    depths = (getattr(config, name, None) for name in (*names, "num_hidden_layers"))
    depth = next(filter(None, depths), None)
    stacks = (m for m in body.modules() if isinstance(m, nn.ModuleList) and len(m) == depth)
    # A model that reuses one layer, such as ALBERT, is tuned throughout.
    return list(next(stacks, [body]))
