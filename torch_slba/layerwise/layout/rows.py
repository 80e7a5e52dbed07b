"""Which example each row of a layer's call belongs to, and how strongly it is dithered."""

import math
from collections.abc import Mapping
from enum import StrEnum
from typing import NamedTuple

import torch
from torch import Tensor

from torch_slba.layerwise.contracts.runner import Outputs, Survey
from torch_slba.layerwise.contracts.sites import Call, Site
from torch_slba.layerwise.layout.batch import Batch
from torch_slba.layerwise.numerics.draws import Draws

# A row's amplitude is α + βξ, with ξ = ±1 and α² + β² = 1. The common part α adds up over a text's
# tokens; β reaches what ignores a common shift, as attention does at its keys. An image has α = 0,
# since the mean of its patches would show a kernel no shape.
_TOKEN_VARIANCE = 1 / 17


class Sharing(StrEnum):
    """How the rows of one example share its dither. The values are saved."""

    #: The rows of a call are shifted nearly alike. Quiet, but the move follows their mean.
    COMMON = "common"
    #: Each row has a random sign of its own.
    SIGNS = "signs"
    #: Each row is shifted as a random change of the weight would shift it, so equal inputs agree.
    INPUTS = "inputs"


class Order(NamedTuple):
    """The axis that holds the examples, perhaps flattened with something else."""

    axis: int
    #: Whether the examples vary fastest along it, and not slowest.
    is_interleaved: bool = False
    #: In a ragged batch, which of the survey's indices gives the examples along it.
    owners: int | None = None


#: The measured order of a kind of call. None means that its rows do not follow the examples.
Orders = Mapping[Call[Site], Order | None]


class Rows(NamedTuple):
    """One entry for each row of a call."""

    #: The chain of the SLBA equation that it belongs to: its example, or else the last chain,
    #: which reads the whole batch's loss.
    chains: Tensor
    #: Zero at padding.
    amplitudes: Tensor
    #: Of its input, in the one vector that stands for its chain's inputs.
    weights: Tensor
    #: The examples, if their rows come one example after another.
    span: range | None = None


Plan = Mapping[Call[Site], Rows]


def possible_orders(
    shape: tuple[int, ...], examples: int, owners: Mapping[int, list[Tensor]]
) -> list[Order]:
    """The most usual come first."""
    whole = [Order(axis) for axis, size in enumerate(shape) if size == examples]
    flattened = [axis for axis, size in enumerate(shape) if size > examples and not size % examples]
    regular = [Order(axis, flag) for flag in (False, True) for axis in flattened]
    ragged = [Order(0, owners=k) for size in shape[:1] for k in range(len(owners.get(size, ())))]
    return whole + ragged + regular


class Planner:
    """Lays out the rows of a step's calls. Calls that are alike share their tensors."""

    def __init__(self, survey: Survey, batch: Batch, draws: Draws) -> None:
        self._survey, self._batch, self._draws = survey, batch, draws
        self._known: dict[tuple, Rows] = {}

    def plan(self, orders: Orders, sharings: Mapping[Site, Sharing]) -> Plan:
        return {
            call: self._rows(call, order, sharings.get(call.of, Sharing.COMMON))
            for call, order in orders.items()
        }

    def _rows(self, call: Call[Site], order: Order | None, sharing: Sharing) -> Rows:
        outputs = self._survey.calls[call]
        # The signs of one call must not be another's.
        ordinal = 0 if sharing == Sharing.INPUTS else call.ordinal
        tensors, rest = (id(outputs.mask), id(outputs.read)), outputs._replace(mask=None, read=None)
        name = (call.forward, ordinal, order, sharing, tensors, rest)
        if name not in self._known:
            self._known[name] = self._lay_out(call, outputs, order, sharing)
        return self._known[name]

    def _repeats(self, outputs: Outputs, examples: int) -> int:
        """How many of the model's inputs each example has among the call's rows."""
        count, mask = math.prod(outputs.shape), outputs.mask
        is_masked = mask is not None and mask.numel() == count and not len(mask) % examples
        repeats = len(mask) // examples if mask is not None and is_masked else self._batch.repeats
        return 1 if count % (repeats * examples) else repeats

    def _lay_out(
        self, call: Call[Site], outputs: Outputs, order: Order | None, sharing: Sharing
    ) -> Rows:
        span, count = self._batch.span(call.forward), math.prod(outputs.shape)

        def signs(count: int) -> Tensor:
            return self._draws.signs(1, count, outputs.device)[0].float()

        amplitudes = torch.ones(count, device=outputs.device)
        if outputs.read is not None:
            amplitudes *= outputs.read.flatten()
        if order is None:
            # Nothing is known to be common to these rows.
            chains = torch.full((count,), self._batch.examples, device=outputs.device)
            amplitudes *= 1 if sharing == Sharing.INPUTS else signs(count)
            return Rows(chains, amplitudes, amplitudes)
        examples, repeats, is_in_turn = self._place(outputs, order, len(span), amplitudes)
        variance = _TOKEN_VARIANCE if sharing == Sharing.COMMON and not outputs.is_image else 1.0
        if sharing != Sharing.INPUTS:
            if count > len(span) or order.owners is not None:
                amplitudes *= math.sqrt(1 - variance) + math.sqrt(variance) * signs(count)
            if repeats > 1:
                # An example's texts pull in different ways, and a shift of them all would cancel.
                texts = repeats * len(span)
                amplitudes *= signs(texts).repeat_interleave(count // texts)
            if call.ordinal or (call.forward > 0 and span == self._batch.span(call.forward - 1)):
                # With a sign of its own, one call's effect is not put down to another's inputs.
                amplitudes *= signs(len(span))[examples]
        # This makes the estimate exact for an example whose rows are all alike.
        counts = amplitudes.new_zeros(len(span)).index_add_(0, examples, amplitudes.sign().abs())
        weights = amplitudes / ((1 - variance) * counts / repeats + variance)[examples]
        return Rows(examples + span.start, amplitudes, weights, span if is_in_turn else None)

    def _place(
        self, outputs: Outputs, order: Order, examples: int, amplitudes: Tensor
    ) -> tuple[Tensor, int, bool]:
        """Each row's example, an example's texts, and whether the examples come in turn.

        It sets the amplitudes of padding to zero.
        """
        count, stride = len(amplitudes), math.prod(outputs.shape[order.axis + 1 :])
        rows = torch.arange(count, device=outputs.device)
        if order.owners is not None:
            owners = self._survey.owners[outputs.shape[0]][order.owners]
            return owners.to(outputs.device, torch.long)[rows // stride], 1, False
        if examples > 1 and not order.is_interleaved:
            stride *= outputs.shape[order.axis] // examples
        repeats = self._repeats(outputs, examples)
        if repeats > 1 and order == Order(0, is_interleaved=True):
            stride = count // (repeats * examples)
        owners = rows // stride % examples
        if outputs.mask is not None and outputs.mask.shape == (examples, count // examples):
            positions = rows // (stride * examples) * stride + rows % stride
            amplitudes *= _real_tokens(outputs.mask.to(outputs.device))[owners, positions]
        elif repeats > 1 and outputs.mask is not None and outputs.mask.numel() == count:
            amplitudes *= _real_tokens(outputs.mask.to(outputs.device)).flatten()
        return owners, repeats, stride * examples == count


def _real_tokens(mask: Tensor) -> Tensor:
    """All of them, unless the mask counts in small numbers and leaves each text a token.

    An inner layer may be given one that is added to its scores, or that flags the padding.
    """
    is_real = mask != 0
    is_count = ((mask >= 0) & (mask.float() <= mask.shape[1])).all()
    return is_real | ~(is_count & is_real.any(1).all())
