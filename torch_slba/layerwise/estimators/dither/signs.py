"""A step's random signs, in blocks of neighbouring sites so that one operation serves many."""

from collections.abc import Iterable
from itertools import groupby
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional as F

from torch_slba.arrays import Array
from torch_slba.layerwise.contracts.parameters import TrainedParameters
from torch_slba.layerwise.contracts.sites import Kind, Site
from torch_slba.layerwise.numerics.draws import Draws
from torch_slba.layerwise.numerics.rows import CHUNK_ENTRIES
from torch_slba.transfers import on_device

_WHOLE = slice(None)


class SignBlock(NamedTuple):
    """Output c of the model, counted over all sites, follows mode c mod modes."""

    #: The number of outputs before it.
    offset: int
    #: Shaped (chains, outputs), in one byte each. A direct site has the last chain alone.
    signs: Tensor
    columns: dict[Site, slice]
    dtype: torch.dtype

    def combine(self, coefficients: Array, columns: slice = _WHOLE) -> Tensor:
        """From (chains or 1, modes) to the shifts of these outputs."""
        signs, modes = self.signs[:, columns], coefficients.shape[1]
        first, width = (self.offset + (columns.start or 0)) % modes, signs.shape[1]
        values = on_device(coefficients[-len(signs) :], self.dtype, signs.device)
        pattern = values.tile(-(-(first + width) // modes))[:, first : first + width]
        return signs.to(self.dtype).mul_(pattern)

    def correlate(self, slopes: Array) -> dict[Site, Tensor]:
        """From (examples, modes, values) to the examples' summed slopes, (values, width)."""
        signs, outputs = self._by_mode(slopes.shape[1])
        values = on_device(slopes, signs.dtype, signs.device)
        sums = torch.einsum("inm,imc->cnm", signs, values).flatten(1)[:, outputs]
        return {site: sums[:, columns].contiguous() for site, columns in self.columns.items()}

    def project(self, slopes: list[Tensor], modes: int) -> Tensor:
        """From each site's slopes, (examples, width), to their sums along the modes."""
        signs, outputs = self._by_mode(modes)
        signs.view(len(signs), -1)[:, outputs] *= torch.cat(slopes, 1)
        return signs.sum(1)

    def _by_mode(self, modes: int) -> tuple[Tensor, slice]:
        """The examples' signs in rows of all modes, and where the outputs lie among the zeros."""
        first, width = self.offset % modes, self.signs.shape[1]
        signs = F.pad(self.signs[:-1], (first, -(first + width) % modes)).to(self.dtype)
        return signs.view(len(signs), -1, modes), slice(first, first + width)


def draw_blocks(
    sites: Iterable[Site], members: TrainedParameters, examples: int, draws: Draws
) -> list[SignBlock]:
    def layout(site: Site) -> tuple[int, torch.device, torch.dtype]:
        member = members.leader(site)
        return (
            1 if site.kind == Kind.DIRECT else examples + 1,
            member.parameter.device,
            member.dtype,
        )

    blocks, offset = [], 0
    for (chains, device, dtype), alike in groupby(sites, layout):
        for columns in _side_by_side(alike, CHUNK_ENTRIES // chains):
            signs = torch.cat([draws.signs(chains, site.width, device) for site in columns], 1)
            blocks.append(SignBlock(offset, signs, columns, dtype))
            offset += signs.shape[1]
    return blocks


def _side_by_side(sites: Iterable[Site], largest_width: int) -> list[dict[Site, slice]]:
    """The columns of each block. A wider site gets a block of its own."""
    blocks: list[dict[Site, slice]] = []
    width = 0
    for site in sites:
        if not blocks or width + site.width > largest_width:
            blocks.append({})
            width = 0
        blocks[-1][site] = slice(width, width + site.width)
        width += site.width
    return blocks
