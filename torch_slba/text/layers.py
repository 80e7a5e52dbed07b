"""Which layers of a transformer to tune, and how to spare the work of those below."""

import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

from torch import nn

from torch_slba.text.errors import InputError

# What the usual families of models call their query and value projections, alone or fused.
QUERY_AND_VALUE = {
    "query", "value", "q_proj", "v_proj", "q_lin", "v_lin", "q", "v", "query_proj", "value_proj",
    "c_attn", "query_key_value", "qkv_proj", "Wqkv",
}  # fmt: skip


def last_layers(
    model: Any, count: int, targets: list[str] | None
) -> tuple[list[str], list[nn.Module]]:
    """The names of the targets in the last `count` layers, and the layers below those."""
    depth = getattr(model.config, "num_hidden_layers", None)
    stacks = (m for m in model.modules() if isinstance(m, nn.ModuleList) and len(m) == depth)
    # A model that reuses one layer, such as ALBERT, is tuned throughout.
    layers = list(next(stacks, [model]))
    tuned = {module for layer in layers[-count:] for module in layer.modules()}
    ends = tuple(f".{end}" for end in targets or QUERY_AND_VALUE)
    names = [name for name, m in model.named_modules() if m in tuned and name.endswith(ends)]
    unmatched = [end for end in targets or () if not any(n.endswith(f".{end}") for n in names)]
    choices = [name for name, m in layers[-1].named_modules() if hasattr(m, "weight")]
    if not names:
        raise InputError(f"Found nothing to tune. Give --targets from {choices}.")
    if unmatched:
        print(f"warning: --targets {unmatched} match none of {choices}.", file=sys.stderr)
    return names, layers[:-count]


@contextmanager
def computed_once(layers: Sequence[nn.Module]) -> Iterator[None]:
    """Make each layer repeat its first output.

    All evaluations of a step see one batch, so the layers below the first tuned one need run once.
    """

    def remembering(forward: Callable[..., Any]) -> Callable[..., Any]:
        outputs: list[Any] = []

        def repeat(*args: Any, **kwargs: Any) -> Any:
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
