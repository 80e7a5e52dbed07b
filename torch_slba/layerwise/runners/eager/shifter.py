"""Carrying out a request in a pass."""

from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from torch_slba.layerwise.contracts.parameters import TrainedParameter, TrainedParameters
from torch_slba.layerwise.contracts.runner import Request
from torch_slba.layerwise.contracts.shifts import LowRank, RowShift, Turn, previewed, token_gates
from torch_slba.layerwise.contracts.sites import Call, Kind, Site
from torch_slba.layerwise.numerics.rows import in_chunks
from torch_slba.layerwise.runners.eager.layers import Use
from torch_slba.layerwise.runners.eager.linear import Linear
from torch_slba.layerwise.runners.eager.logits import Playback
from torch_slba.layerwise.runners.eager.operations import NoAutocast, NoModes
from torch_slba.layerwise.runners.eager.readouts import Readouts
from torch_slba.layerwise.runners.eager.tracer import Compute, Listener, Operate
from torch_slba.layerwise.runners.eager.uses import Visitor


class SiteShifter(Visitor):
    def __init__(self, request: Request, members: TrainedParameters) -> None:
        self._request, self._members = request, members
        self.readouts = None if request.readouts is None else Readouts(request.readouts)

    def at_sites(self, calls: list[Call[Site]], use: Use, output: Tensor, mask: Any) -> None:
        for call in calls:
            if call in self._request.dithers:
                with NoModes(), NoAutocast():
                    self._shift(call, use, output.data)

    def at_direct(self, member: TrainedParameter) -> Tensor | None:
        return self._request.direct.get(member.position)

    def _shift(self, call: Call[Site], use: Use, output: Tensor) -> None:
        site, shift = call.of, self._request.dithers[call]
        features = output if use.axis == -1 else output.movedim(use.axis, -1)
        # A shift may change how many rows an expert gets, or how long a generated text is.
        if len(shift.chains) * features.shape[-1] != features.numel():
            return
        if call in self._request.watched:
            self._request.watched[call](_inputs(site, use, features), features.shape[:-1])
        vectors, chains, amplitudes = shift.vectors.to(features.device), *shift[1:3]
        if site.kind == Kind.TABLE:
            if shift.gates is not None:
                amplitudes = amplitudes * token_gates(shift.gates, chains, use.inputs())
            if not (member := self._members.leader(site)).is_flat:
                points = features.reshape(len(chains), -1).to(member.dtype)
                chart = (vectors[chains] * (shift.scale * amplitudes[:, None])).to(points)
                chart = chart.view(-1, *member.coordinate_shape[1:])
                features.copy_(member.geometry.move(points, chart).view(features.shape))
                return
        elif shift.gates is not None:
            gated = _gated(shift, shift.gates, site, _inputs(site, use, features))
            for chunk, own, factors in in_chunks(features, features.shape[:-1], chains, gated):
                change = vectors.index_select(0, own).view(-1, site.groups, site.outputs)
                chunk.add_((change * factors[..., None]).view(chunk.shape), alpha=shift.scale)
            return
        if (span := shift.span) and features.is_contiguous() and features.dtype == vectors.dtype:
            # The usual case needs no temporary.
            own, factors = vectors[span.start : span.stop, None], amplitudes.view(len(span), -1, 1)
            features.view(len(span), -1, site.width).addcmul_(own, factors, value=shift.scale)
            return
        for chunk, own, factors in in_chunks(features, features.shape[:-1], chains, amplitudes):
            change = vectors.index_select(0, own).view(chunk.shape)
            chunk.addcmul_(change, factors.view(*chunk.shape[:-1], 1), value=shift.scale)


def _inputs(site: Site, use: Use, features: Tensor) -> Tensor:
    return use.inputs().detach() if site.inputs else features[..., :0]


def _gated(shift: RowShift, gates: Tensor, site: Site, inputs: Tensor) -> Tensor:
    """Each row's amplitude times ⟨x, v⟩, for each group."""
    gates = gates.to(inputs.device)
    inputs = inputs.reshape(len(shift.chains), site.groups, site.inputs).to(gates.dtype)
    if span := shift.span:
        own, inputs = gates[span.start : span.stop, None], inputs.unflatten(0, (len(span), -1))
    else:
        own = gates[shift.chains]
    overlaps = torch.linalg.vecdot(inputs, own[..., : site.inputs])
    if site.has_bias:
        overlaps += own[..., -1]
    # Padding may hold anything.
    return overlaps.view(-1, site.groups).mul_(shift.amplitudes[:, None]).nan_to_num_(0)


class StreamShifter(Listener):
    """``heads`` are the outputs of the calls that do not run, for a playback only their kinds."""

    def __init__(
        self, request: Request, heads: Mapping[Call[str], Tensor], playback: Playback | None
    ) -> None:
        self._request, self._heads, self._playback = request, heads, playback

    def at_operation(self, func: Any, args: tuple, kwargs: dict[str, Any], operate: Operate) -> Any:
        if self._playback is not None and self._playback.serves(args, kwargs):
            return self._playback.next_result()
        return operate(func, args, kwargs)

    def at_linear(
        self, call: Call[str], linear: Linear, mask: Tensor | None, inputs: Tensor, compute: Compute
    ) -> Tensor:
        request, turned = self._request, inputs
        with NoModes(), NoAutocast():
            if call in request.watched:
                request.watched[call](inputs, inputs.shape[:-1])
            # The rows of an expert's call may differ from pass to pass.
            count = inputs.shape[:-1].numel()
            previews = [each for each in request.previews.get(call, ()) if each.total == count]
            if turns := [each for each in previews if isinstance(each, Turn)]:
                change = previewed(turns, inputs, inputs.shape[-1])
                turned = (inputs + change.view(inputs.shape)).to(inputs.dtype)
            served = self._heads.get(call)
            if served is not None and self._playback is not None:
                return self._playback.stand_in(served)
            served = None if served is None else served.clone()
        output = compute(turned) if served is None else served
        with NoModes(), NoAutocast():
            offset = request.offsets.get(call)
            if products := [each for each in previews if isinstance(each, LowRank)]:
                offset = previewed(products, inputs, output.shape[-1])
            if offset is None or offset.numel() != output.numel():
                return output
            return (output + offset.to(output.device).reshape(output.shape)).to(output.dtype)
