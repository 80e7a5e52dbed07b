"""The dither of one step: a random sign and a Fourier mode for each output, for each example."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from itertools import accumulate

import torch
from torch import Tensor
from torch.nn import functional as F

from torch_slba.arrays import Array
from torch_slba.layerwise.draws import Draws
from torch_slba.layerwise.inputs import InputRecord, in_chunks
from torch_slba.layerwise.interception import CallKey
from torch_slba.layerwise.layers import Kind, Layer
from torch_slba.layerwise.rows import Rows
from torch_slba.layerwise.sites import Member, Members, Site, bare_site
from torch_slba.transfers import on_device


class Dither:
    """The visitor of the dithered passes. Output c of chain i is shifted by

    (the site's scale) × (the row's amplitude) × (sign i, c) × (coefficient c mod modes).
    """

    def __init__(
        self,
        members: Members,
        scales: Mapping[Site, float],
        held: Mapping[Tensor, Tensor],
        examples: int,
        draws: Draws,
    ) -> None:
        self._members, self._scales, self._held = members, scales, held
        widths = [site.width for site in scales]
        self._offsets = dict(zip(scales, accumulate(widths, initial=0), strict=False))
        self._signs = {}
        for site in scales:
            chains = 1 if site.kind == Kind.BARE else examples + 1
            device = members.leader(site).parameter.device
            self._signs[site] = draws.signs(chains, site.width, device)

    def aim(
        self,
        coefficients: Array,
        plan: Mapping[CallKey, Rows],
        bare: set[int],
        record: InputRecord | None,
    ) -> None:
        """Set up a pass: each mode's coefficient, and the calls and bare parameters to dither.

        ``record`` is shown the inputs of those calls.
        """
        self._coefficients, self._plan, self._bare, self._record = coefficients, plan, bare, record
        self._patterns: dict[tuple, Tensor] = {}

    def at_forward(self, arguments: list[Tensor]) -> None:
        pass

    def at_layer(self, key: CallKey, layer: Layer, output: Tensor, mask: Tensor | None) -> None:
        rows, site = self._plan.get(key), key.site
        features = output.movedim(layer.axis, -1)
        # The dither may change how many rows an expert gets, or how long a generated text is.
        if rows is None or len(rows.chains) * site.width != features.numel():
            return
        if self._record is not None:
            self._record.note(site, layer, features.shape[:-1], rows)
        shifts, scale = self._unit_shifts(site).to(output.device), self._scales[site]
        if rows.span and features.is_contiguous() and features.dtype == shifts.dtype:
            # The usual case needs no temporary.
            shape = (len(rows.span), -1)
            own_shifts = shifts[rows.span.start : rows.span.stop, None]
            amplitudes = rows.amplitudes.view(*shape, 1)
            features.view(*shape, site.width).addcmul_(own_shifts, amplitudes, value=scale)
            return
        for chunk, own in in_chunks(features, features.shape[:-1], rows):
            own_shifts = shifts.index_select(0, own.chains).view(chunk.shape)
            chunk.addcmul_(own_shifts, own.amplitudes.view(*chunk.shape[:-1], 1), value=scale)

    def at_bare(self, member: Member) -> Tensor | None:
        return self._dithered(member) if member.position in self._bare else None

    def _dithered(self, member: Member) -> Tensor:
        coordinates = self.combine(bare_site(member), self._coefficients[None])
        points = member.widened()
        moved = member.geometry.move(points, coordinates.view(member.coordinate_shape))
        held = self._held.get(member.parameter)
        return (moved if held is None else points.where(held, moved)).to(member.parameter.dtype)

    @contextmanager
    def swapped(self, hidden: list[Member]) -> Iterator[None]:
        """Dither parameters whose uses cannot be seen. Their own memory is not written."""
        originals = [member.parameter.data for member in hidden]
        try:
            for member in hidden:
                member.parameter.data = self._dithered(member)
            yield
        finally:
            for member, original in zip(hidden, originals, strict=True):
                member.parameter.data = original

    def combine(self, site: Site, coefficients: Array) -> Tensor:
        """From (chains, modes) to the outputs' shifts. A bare site has the last chain alone."""
        signs, first = self._signs[site], self._offsets[site] % coefficients.shape[1]
        pattern = self._repeated(site, coefficients[-len(signs) :], first + site.width)
        return self._scales[site] * pattern[:, first : first + site.width] * signs

    def correlate(self, site: Site, slopes: Array) -> Tensor:
        """From (examples, modes, values) to the examples' summed slopes, (values, width)."""
        signs, outputs = self._signs_by_mode(site, slopes.shape[1])
        values = on_device(slopes, signs.dtype, signs.device)
        return torch.einsum("inm,imc->cnm", signs, values).flatten(1)[:, outputs].contiguous()

    def project(self, site: Site, slopes: Tensor, modes: int) -> Tensor:
        """From the slopes in the outputs, (examples, width), to those along the modes."""
        signs, outputs = self._signs_by_mode(site, modes)
        signs.view(len(signs), -1)[:, outputs] *= slopes
        return signs.sum(1)

    def _signs_by_mode(self, site: Site, modes: int) -> tuple[Tensor, slice]:
        """The examples' signs in rows of all modes, and where the outputs lie among the zeros."""
        first = self._offsets[site] % modes
        signs = F.pad(self._signs[site][:-1], (first, -(first + site.width) % modes))
        signs = signs.to(self._members.leader(site).dtype).view(len(signs), -1, modes)
        return signs, slice(first, first + site.width)

    def _unit_shifts(self, site: Site) -> Tensor:
        signs, first = self._signs[site], self._offsets[site] % len(self._coefficients)
        kind = (signs.device, self._members.leader(site).dtype, site.width)
        if kind not in self._patterns:
            length = len(self._coefficients) + site.width
            self._patterns[kind] = self._repeated(site, self._coefficients, length)
        return self._patterns[kind][first : first + site.width] * signs

    def _repeated(self, site: Site, coefficients: Array, length: int) -> Tensor:
        """The modes in turn, for at least this many outputs."""
        values = on_device(coefficients, self._members.leader(site).dtype, self._signs[site].device)
        return values.tile(-(-length // coefficients.shape[-1]))
