"""The dither of one step: a random sign and a Fourier mode for each output, for each example."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from itertools import accumulate

import torch
from torch import Tensor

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
        #: Only the calls and the bare parameters named here are dithered.
        self.plan: Mapping[CallKey, Rows] = {}
        self.bare: set[int] = set()
        #: One for each mode, in this pass.
        self.coefficients: Array
        #: If set, it is shown the inputs of each call.
        self.record: InputRecord | None = None
        self._members, self._scales, self._held = members, scales, held
        widths = [site.width for site in scales]
        self._offsets = dict(zip(scales, accumulate(widths, initial=0), strict=False))
        self._signs = {}
        for site in scales:
            chains = 1 if site.kind == Kind.BARE else examples + 1
            device = members.leader(site).parameter.device
            self._signs[site] = draws.signs(chains, site.width, device)

    def at_forward(self, arguments: list[Tensor]) -> None:
        pass

    def at_layer(self, key: CallKey, layer: Layer, output: Tensor, mask: Tensor | None) -> None:
        rows, site = self.plan.get(key), key.site
        features = output.movedim(layer.axis, -1)
        # The dither may change how many rows an expert gets, or how long a generated text is.
        if rows is None or len(rows.chains) * site.width != features.numel():
            return
        if self.record is not None:
            self.record.note(site, layer, features.shape[:-1], rows)
        shifts = self.combine(site, self.coefficients[None]).to(output.device)
        for chunk, own in in_chunks(features, features.shape[:-1], rows):
            amplitudes = own.amplitudes.view(*chunk.shape[:-1], 1)
            chunk.addcmul_(shifts.index_select(0, own.chains).view(chunk.shape), amplitudes)

    def at_bare(self, member: Member) -> Tensor | None:
        return self._dithered(member) if member.position in self.bare else None

    def _dithered(self, member: Member) -> Tensor:
        coordinates = self.combine(bare_site(member), self.coefficients[None])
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
        signs = self._signs[site]
        return self._pattern(site, coefficients, signs.device)[-len(signs) :] * signs

    def _pattern(self, site: Site, coefficients: Array, device: torch.device) -> Tensor:
        modes = coefficients.shape[-1]
        first = self._offsets[site] % modes
        values = on_device(coefficients, self._members.leader(site).dtype, device)
        repeated = (self._scales[site] * values).tile(-(-(first + site.width) // modes))
        return repeated[..., first : first + site.width]
