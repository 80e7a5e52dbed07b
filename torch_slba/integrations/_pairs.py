"""A loss for each text, from a loss for each pair of a chosen and a rejected text.

A text's loss is its pair's, with the other text's scores as the step's first evaluation found them.
The two slopes add up to the pair's, and neither text's dither disturbs the other's measurement.
"""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn

from torch_slba.evaluation.holding import unseen_copy
from torch_slba.integrations._terms import Terms, UnsplittableError

_SCORES = ("log_probs", "logits")


class PairedTexts:
    """For a loss that calls the model once, on the chosen rows followed by the rejected ones."""

    def __init__(self, model: nn.Module) -> None:
        self._model = model
        self._centre_scores: dict[str, Tensor] = {}
        self._centre_terms: Tensor | None = None

    def measure(self, loss_with: Callable[[Any], Any]) -> Any:
        """``loss_with`` computes the pairs' terms with the model that it is given."""
        outputs: list[Any] = []

        def run(*args: Any, **kwargs: Any) -> Any:
            outputs.append(self._model(*args, **kwargs))
            return self._moving_half(outputs[-1], 0)

        chosen = loss_with(_StandIn(self._model, run))
        if len(outputs) != 1 or not isinstance(chosen, Terms):
            raise UnsplittableError(
                "a preference loss must call its `model` once, and return a mean over pairs"
            )
        rejected = loss_with(
            _StandIn(self._model, lambda *_, **__: self._moving_half(outputs[0], 1))
        )
        if self._centre_terms is None:
            self._centre_terms = chosen.values
        values = torch.cat([half.values - self._centre_terms / 2 for half in (chosen, rejected)])
        return Terms(values, chosen.rest, chosen.factors + rejected.factors)

    def _moving_half(self, outputs: Any, half: int) -> Any:
        fields = dict(outputs)
        for name in (name for name in _SCORES if name in fields):
            scores = fields[name]
            if name not in self._centre_scores:
                self._centre_scores[name] = unseen_copy(scores)
            halves = [*self._centre_scores[name].chunk(2)]
            halves[half] = scores.chunk(2)[half]
            fields[name] = torch.cat(halves)
        return type(outputs)(**fields)


class _StandIn:
    """The model, with another function for its call."""

    def __init__(self, model: nn.Module, call: Callable[..., Any]) -> None:
        self._model, self._call = model, call

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        return self._call(*args, **kwargs)

    def __getattr__(self, name: str) -> Any:
        return getattr(self._model, name)
