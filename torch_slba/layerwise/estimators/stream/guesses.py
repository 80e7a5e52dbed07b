"""Pairing each guided site's inputs with its errors: the table of guesses in docs/guided.md."""

from collections.abc import Iterator, Mapping
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional as F

from torch_slba.evaluation.ranks import Ranks
from torch_slba.layerwise.contracts.factors import Factors
from torch_slba.layerwise.contracts.parameters import TrainedParameter
from torch_slba.layerwise.contracts.sites import ABSENT, Call, Kind, Layer, Site
from torch_slba.layerwise.estimators.stream.inputs import Inputs, inputs_of
from torch_slba.layerwise.estimators.stream.pooling import Pooled
from torch_slba.layerwise.estimators.stream.replays import Replays
from torch_slba.layerwise.estimators.stream.shares import used_writers
from torch_slba.layerwise.estimators.stream.state import Share
from torch_slba.layerwise.estimators.stream.tokens import Halves, Tokens, examples_of
from torch_slba.layerwise.estimators.stream.top import Top
from torch_slba.transfers import take_rows


class Guess(NamedTuple):
    """The factors of one site in one layer, still as compact as the trace kept them."""

    layer: Layer
    site: Site
    inputs: Inputs
    #: Shared between the writers. The site's errors are ``factor`` times these.
    errors: Tensor
    factor: float
    #: The size of its errors relative to the mean loss's gradient, which a penalty must match.
    scale: Tensor
    #: Of the live rows, and of all rows in each call.
    halves: Halves
    calls: Mapping[Call[str], Halves]

    @property
    def name(self) -> tuple[Layer, str]:
        """The layer, and which of its parameters."""
        flat = "weight" * (self.site.weight != ABSENT) + "bias" * self.site.has_bias
        return self.layer, "rotation" if self.site.kind == Kind.ROTATION else flat

    def unscaled(self) -> "Guess":
        """With the errors of the mean loss itself."""
        errors = (self.errors * (self.factor / self.scale)).nan_to_num_(0, 0, 0)
        return self._replace(errors=errors, factor=1.0, scale=torch.ones_like(self.scale))

    def without_sample(self) -> "Guess":
        return self._replace(inputs=self.inputs._replace(sample=self.inputs.live[:0]))

    def factors(self, member: TrainedParameter, chosen: Tensor | None = None) -> Factors:
        """Of all live rows, or of the ``chosen`` ones."""
        inputs, errors = self.inputs.live, self.errors
        if chosen is not None:
            inputs, errors = take_rows(inputs, chosen), take_rows(errors, chosen)
        inputs = self._grouped(inputs, member, self.site.inputs)
        inputs = F.pad(inputs, (0, 1), value=1.0) if self.site.has_bias else inputs
        return Factors(self.factor * self._grouped(errors, member, self.site.outputs), inputs)

    def sample(self, member: TrainedParameter) -> Tensor:
        return self._grouped(self.inputs.sample, member, self.site.inputs)

    def _grouped(self, rows: Tensor, member: TrainedParameter, width: int) -> Tensor:
        rows = rows[:, : self.site.groups * width].to(member.parameter.device, member.dtype)
        return rows.view(len(rows), self.site.groups, width)


def collect_guesses(
    shares: Mapping[Layer, Share], replays: Replays, top: Top, count: float
) -> Iterator[Guess]:
    """The errors are divided by ``count``, which is about the number of live rows on all ranks."""
    structure, trace, errors = replays.structure, replays.trace, top.errors
    last = structure.tail[0]

    def is_whole(layer: Layer) -> bool:
        return all(layer in run and run[layer].rows == run[last].rows for run in trace.runs)

    writers = {*filter(is_whole, used_writers(structure, shares))}
    layers = sorted(filter(is_whole, structure.with_feeders(writers)))
    tokens, inputs = inputs_of(layers, replays, top.tokens, top.direction)
    error = top.direction[tokens.live] / count
    if errors.pools is not None:
        pooled = Pooled.of(error, errors.pools[tokens.live])
        error, tokens = pooled.errors, tokens._replace(live=tokens.live[pooled.tokens])
        inputs = {each: own._replace(live=pooled.inputs(own.live)) for each, own in inputs.items()}
    slope = (top.direction * errors.outputs[last]).sum()

    def scale_of(own: Tensor) -> Tensor:
        return (slope.to(own) / own.square().sum() / count).nan_to_num_(0, 0, 0)

    terms = replays.passes.survey.losses.size * replays.passes.ranks.count
    scale, pairing = terms * scale_of(errors.outputs[last]), _Pairing(replays, last, tokens)
    for layer, feeder in zip(structure.writers, structure.feeders, strict=True):
        if layer in writers:
            factor = shares[layer].factor
            yield from pairing.guesses(layer, inputs[layer], error, factor, scale)
            if feeder in inputs:
                own, gain = _least_shift(error, replays.matrix(layer).to(error.dtype))
                yield from pairing.guesses(
                    feeder, inputs[feeder], own, factor, gain * scale.to(gain)
                )
    for layer in structure.tail[1:]:
        if layer in errors.outputs and trace.runs[0][layer].sites:
            own = errors.outputs[layer].nan_to_num(0, 0, 0)
            rows = Tokens.of(trace, layer, own, examples_of(replays, layer, errors.losses[layer]))
            seen = trace.inputs_of(layer).nan_to_num_(0, 0, 0)
            # A layer of the head is to lower the loss as fast as the last writer.
            scale, chosen = scale_of(own), Inputs(seen[rows.live], seen[rows.sample])
            pairing = _Pairing(replays, layer, rows)
            yield from pairing.guesses(layer, chosen, scale * own[rows.live], 1.0, terms * scale)


class _Pairing:
    """Serves the layers that have the same rows as this one."""

    def __init__(self, replays: Replays, layer: Layer, tokens: Tokens) -> None:
        flags, self._replays = tokens.is_in_second_half, replays
        self._live = Halves.of(flags[tokens.live])
        self._all = [*map(Halves.of, replays.trace.split(layer, flags).values())]

    def guesses(
        self, layer: Layer, inputs: Inputs, error: Tensor, factor: float, scale: Tensor
    ) -> Iterator[Guess]:
        traced = self._replays.trace.calls(layer)
        calls = {each.call: halves for each, halves in zip(traced, self._all, strict=True)}
        for site in traced[0].sites:
            own, own_scale = error, factor * scale
            if site.kind == Kind.ROTATION:
                matrix = self._replays.matrix(layer).to(error.dtype)
                own = error.to(matrix.device) @ matrix
                ratio = (error.square().sum().to(own) / own.square().sum()).nan_to_num_(0, 0, 0)
                own, own_scale = own.mul_(ratio), own_scale.to(ratio) * ratio
            yield Guess(layer, site, inputs, own, factor, own_scale, self._live, calls)


def _least_shift(error: Tensor, matrix: Tensor) -> tuple[Tensor, Tensor]:
    """The damped shift of a layer's inputs that brings its outputs nearest to the error.

    The second result is its size relative to the error that the transposed matrix gives.
    """
    gram = matrix.T @ matrix
    damping = gram.diagonal().mean()
    damping = damping.where(damping > 0, 1)
    gram.diagonal().add_(damping)
    pulled = error.to(matrix.device) @ matrix
    return torch.cholesky_solve(pulled.T, torch.linalg.cholesky_ex(gram).L).T, 1 / (2 * damping)


def gather_guesses(own: list[Guess], ranks: Ranks) -> list[Guess]:
    """With the rows of all ranks, in a number of collectives that does not grow with the layers."""
    if ranks.count == 1:
        return own
    names = ranks.gather({guess.name for guess in own})
    own = [guess for guess in own if all(guess.name in each for each in names)]
    parts = ((*each.inputs, each.factor * each.errors, each.scale[None]) for each in own)
    return [
        guess._replace(inputs=Inputs(live, sample), errors=errors, factor=1.0, scale=scales.mean())
        for guess, (live, sample, errors, scales) in zip(
            own, ranks.concatenate_each(parts), strict=True
        )
    ]
