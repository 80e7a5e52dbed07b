"""The slope of a batch's loss along the guesses of earlier steps, which had not seen that batch.

A few examples can hold out little of each other, but each new batch is held out of all the earlier
ones. This costs no pass: "What a batch can hold out" in docs/guided.md.
"""

from collections.abc import Mapping

import torch
from torch import Tensor
from torch.nn import functional as F

from torch_slba.layerwise.contracts.parameters import TrainedParameters
from torch_slba.layerwise.contracts.sites import Layer
from torch_slba.layerwise.estimators.stream.guesses import Guess
from torch_slba.layerwise.length import evidence
from torch_slba.layerwise.moves.metric import Metric, Moments, Statistics
from torch_slba.transfers import on_host

# The last few guesses stand for all, each with its errors summed into so many features at most.
_GUESSES = 4
_FEATURES = 128

Name = tuple[Layer, str]


def agreement(
    guesses: list[Guess],
    earlier: Mapping[Name, Tensor],
    moments: Mapping[Name, Statistics],
    members: TrainedParameters,
    damping: float,
) -> tuple[float, dict[Name, Tensor]]:
    """Σ ⟨e xᵀ (A + ā)⁻¹, earlier⟩, and the running sums of e xᵀ with this batch's."""
    slopes, sums = [], {}
    for guess in [g for g in guesses if g.site.inputs and g.name in moments][-_GUESSES:]:
        errors, inputs = (e.transpose(0, 1) for e in guess.factors(members.leader(guess.site)))
        if errors.shape[2] > _FEATURES:
            padded = F.pad(errors, (0, -errors.shape[2] % _FEATURES))
            errors = padded.unflatten(2, (-1, _FEATURES)).sum(2)
        sums[guess.name] = own = (damping * errors.mT @ inputs).nan_to_num_(0, 0, 0)
        if guess.name in earlier:
            known, old = Moments(*(e.to(own) for e in moments[guess.name])), earlier[guess.name]
            whitened = Metric(known, guess.site.has_bias).divide(inputs)
            slopes.append(damping * torch.sum(whitened @ old.to(own).mT * errors))
            own.add_(old.to(own), alpha=evidence.RULE.memory)
    return float(on_host(slopes).sum()) if slopes else 0.0, sums
