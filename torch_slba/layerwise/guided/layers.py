"""Pairing each guided layer's inputs with its errors."""

from collections.abc import Iterable, Mapping
from typing import NamedTuple

import torch
from torch import Tensor

from torch_slba.evaluation.ranks import Ranks
from torch_slba.layerwise.capture.sites import TrainedParameters
from torch_slba.layerwise.guided.inputs import Inputs, inputs_of
from torch_slba.layerwise.guided.moves import LinearMove, Move, RotationMove, Rows
from torch_slba.layerwise.guided.pooling import Pooled
from torch_slba.layerwise.guided.projections import Place, Projection, rows_of
from torch_slba.layerwise.guided.replays import Replays
from torch_slba.layerwise.guided.shares import used_writers
from torch_slba.layerwise.guided.state import Guide
from torch_slba.layerwise.guided.structure import Key, Structure
from torch_slba.layerwise.guided.tokens import Halves, Tokens, examples_of
from torch_slba.layerwise.guided.top import Top
from torch_slba.layerwise.guided.trace import Trace
from torch_slba.transfers import take_rows

#: A layer, and the kind of its move.
Name = tuple[Key, str]


class Layer(NamedTuple):
    """One move, with the inputs and errors of its live rows."""

    move: Move
    inputs: Inputs
    #: Shared between the writers. The layer's errors are ``factor`` times these.
    errors: Tensor
    factor: float
    #: The size of the errors relative to the mean loss's gradient, which a penalty must match.
    scale: Tensor
    #: Of the live rows, and of all rows in each call.
    halves: Halves
    calls: Mapping[Place, Halves]

    def in_sample(self) -> "Layer":
        """For a probe that shifts each half of the batch as the whole batch's move would."""
        whole = torch.cat(self.halves)
        return self._replace(halves=Halves(whole, whole))

    def alone(self) -> "Layer":
        """For a batch of one row, which has no other half, and whose error a probe would double."""
        return self.in_sample()._replace(factor=self.factor / 2)

    def unscaled(self) -> "Layer":
        """With the errors of the mean loss itself."""
        errors = (self.errors * (self.factor / self.scale)).nan_to_num_(0, 0, 0)
        return self._replace(errors=errors, factor=1.0, scale=torch.ones_like(self.scale))

    def rows(self, chosen: Tensor | None = None) -> Rows:
        inputs, errors, member = self.inputs.live, self.errors, self.move.members[0]
        if chosen is not None:
            inputs, errors = take_rows(inputs, chosen), take_rows(errors, chosen)
        return Rows(inputs, self.factor * errors.to(member.parameter.device, member.dtype))


def moves_of(projection: Projection, members: TrainedParameters) -> list[Move]:
    own = (projection.weight, projection.bias, projection.rotation)
    weight, bias, rotation = (members.by_id.get(id(each)) for each in own)
    weight = weight if weight and weight.is_flat and projection.rotation is None else None
    bias = bias if bias and bias.is_flat else None
    moves: list[Move] = [RotationMove(rotation)] if rotation else []
    if weight or bias:
        moves.append(LinearMove(weight, bias, projection.is_transposed))
    return moves


def moved_keys(structure: Structure, writers: Iterable[Key]) -> set[Key]:
    feeders = dict(zip(structure.writers, structure.feeders, strict=True))
    return {key for writer in writers for key in (writer, feeders[writer]) if key}


class _Pairing:
    """Collects the layers of one step."""

    def __init__(self, members: TrainedParameters, trace: Trace) -> None:
        self.layers: dict[Name, Layer] = {}
        self._members, self._trace = members, trace

    def use(self, key: Key, tokens: Tokens) -> None:
        """The layers that are added next have the same rows as this one."""
        flags = tokens.is_in_second_half
        sizes = [forward.calls[key].rows for forward in self._trace.forwards]
        self._live = Halves.of(flags[tokens.live])
        self._all = [*map(Halves.of, flags.split(sizes))]

    def add(self, key: Key, inputs: Inputs, error: Tensor, factor: float, scale: Tensor) -> None:
        calls = [forward.calls[key] for forward in self._trace.forwards]
        places = {call.projection.place: own for call, own in zip(calls, self._all, strict=True)}
        for move in moves_of(calls[0].projection, self._members):
            own = error
            if isinstance(move, RotationMove):
                own = self.through(key, error)
                own *= (error.square().sum().to(own) / own.square().sum()).nan_to_num_(0, 0, 0)
            layer = Layer(move, inputs, own, factor, factor * scale, self._live, places)
            self.layers[key, move.kind] = layer

    def matrix(self, key: Key, dtype: torch.dtype) -> Tensor:
        call = self._trace.forwards[0].calls[key]
        return call.projection.matrix(call.like).to(dtype)

    def through(self, key: Key, error: Tensor) -> Tensor:
        matrix = self.matrix(key, error.dtype)
        return error.to(matrix.device) @ matrix


def collect_layers(
    guide: Guide,
    structure: Structure,
    members: TrainedParameters,
    trace: Trace,
    replays: Replays,
    top: Top,
    count: float,
) -> dict[Name, Layer]:
    """The errors are divided by ``count``, which is about the number of live rows on all ranks."""
    last, errors, pairing = structure.tail[0], top.errors, _Pairing(members, trace)

    def is_whole(key: Key) -> bool:
        return all(
            key in f.calls and f.calls[key].rows == f.calls[last].rows for f in trace.forwards
        )

    writers = [*filter(is_whole, used_writers(structure, guide.shares))]
    keys = sorted(filter(is_whole, moved_keys(structure, writers)))
    tokens, inputs = inputs_of(keys, trace, replays, top.tokens, top.direction)
    error = top.direction[tokens.live] / count
    if errors.pools is not None:
        pooled = Pooled.of(error, errors.pools[tokens.live])
        error, tokens = pooled.errors, tokens._replace(live=tokens.live[pooled.tokens])
        inputs = {key: own._replace(live=pooled.inputs(own.live)) for key, own in inputs.items()}
    slope = (top.direction * errors.outputs[last]).sum()

    def scale_of(own: Tensor) -> Tensor:
        return (slope.to(own) / own.square().sum() / count).nan_to_num_(0, 0, 0)

    terms = replays.centre.size * replays.rank_count
    scale = terms * scale_of(errors.outputs[last])
    pairing.use(last, tokens)
    for key, feeder in zip(structure.writers, structure.feeders, strict=True):
        if key in writers:
            factor = guide.shares[key].factor
            pairing.add(key, inputs[key], error, factor, scale)
            if feeder in inputs:
                own, gain = _least_shift(error, pairing.matrix(key, error.dtype))
                pairing.add(feeder, inputs[feeder], own, factor, gain * scale.to(gain))
    for key in structure.tail[1:]:
        if key in errors.outputs and moves_of(trace.forwards[0].calls[key].projection, members):
            own = errors.outputs[key].nan_to_num(0, 0, 0)
            examples = examples_of(trace, key, errors.losses[key], replays.per_example)
            rows = Tokens.of(trace, key, own, examples)
            seen = torch.cat([rows_of(each.inputs[key]) for each in trace.forwards])
            seen.nan_to_num_(0, 0, 0)
            pairing.use(key, rows)
            # A layer of the head is to lower the loss as fast as the last writer.
            scale = scale_of(own)
            chosen = Inputs(seen[rows.live], seen[rows.sample])
            pairing.add(key, chosen, scale * own[rows.live], 1.0, terms * scale)
    return pairing.layers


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


def gather_layers(own: dict[Name, Layer], ranks: Ranks) -> dict[Name, Layer]:
    """With the rows of all ranks, in a number of collectives that does not grow with the layers."""
    if ranks.count == 1:
        return own
    first, *others = ranks.gather(list(own))
    names = [name for name in first if all(name in each for each in others)]
    parts = ((*own[n].rows(), own[n].inputs.sample, own[n].scale[None]) for n in names)
    return {
        name: own[name]._replace(
            inputs=Inputs(live, sample), errors=errors, factor=1.0, scale=scales.mean()
        )
        for name, (live, errors, sample, scales) in zip(
            names, ranks.concatenate_each(parts), strict=True
        )
    }
