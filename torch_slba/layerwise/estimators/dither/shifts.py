"""The dither of one step: a random sign and a Fourier mode for each output, for each example."""

import math
from collections.abc import Mapping, Sequence
from functools import partial

import torch
from torch import Tensor

from torch_slba.arrays import Array
from torch_slba.layerwise.contracts.factors import Factors
from torch_slba.layerwise.contracts.parameters import TrainedParameter, TrainedParameters
from torch_slba.layerwise.contracts.runner import Request
from torch_slba.layerwise.contracts.shifts import Lazy, RowShift, token_gates
from torch_slba.layerwise.contracts.sites import Call, Kind, Site
from torch_slba.layerwise.estimators.dither.inputs import InputRecord
from torch_slba.layerwise.estimators.dither.signs import draw_blocks
from torch_slba.layerwise.layout.rows import Plan, Rows
from torch_slba.layerwise.numerics.draws import Draws

# Tokens that are this far apart share a gate. Few such pairs meet in one example.
_TOKEN_GATES = 1021


class Gates:
    """Each chain's v at one site, for a dither that acts as a random change of the weight.

    ``size`` is that of the inputs x, so that ⟨x, v⟩ is about 1. Then v stands for those inputs.
    """

    def __init__(
        self, site: Site, member: TrainedParameter, size: float, examples: int, draws: Draws
    ) -> None:
        self._is_table = site.kind == Kind.TABLE
        width = min(site.inputs, _TOKEN_GATES) if self._is_table else site.inputs + site.has_bias
        signs = draws.signs(examples + 1, site.groups * width, member.parameter.device)
        self.vectors = self._signs = signs.view(examples + 1, site.groups, width)
        if not self._is_table:
            self._units = signs.new_full((width,), math.sqrt(width), dtype=member.dtype)
            self._units[: site.inputs] *= size
            self.vectors = (self._signs / self._units).nan_to_num_(0, 0, 0)

    def paired(self, factors: Factors) -> Factors:
        """With v in place of the sums of the inputs, in the chains that had rows."""
        if self._is_table or not len(factors.inputs):
            return factors
        has_rows = factors.inputs.flatten(1).any(1)[:, None, None]
        return factors._replace(inputs=self._signs * self._units * has_rows)


class Dither:
    """Output c of chain i is shifted by

    (the site's scale) × (the row's amplitude) × (sign i, c) × (coefficient c mod modes).
    """

    def __init__(
        self,
        members: TrainedParameters,
        scales: Mapping[Site, float],
        held: Mapping[Tensor, Tensor],
        examples: int,
        draws: Draws,
    ) -> None:
        self._members, self.scales, self._held = members, scales, held
        #: Of the sites whose rows are shifted according to their inputs.
        self.gates: dict[Site, Gates] = {}
        blocks = draw_blocks(scales, members, examples, draws)
        self._block_of = {site: block for block in blocks for site in block.columns}
        #: Those of the layers.
        self.blocks = [b for b in blocks if next(iter(b.columns)).kind != Kind.DIRECT]

    def request(
        self,
        coefficients: Array,
        plan: Plan,
        direct: Sequence[int] = (),
        hidden: Sequence[int] = (),
    ) -> Request:
        """A pass with each mode's coefficient, at these calls and these positions' parameters."""
        vectors: dict[Site, Tensor] = {}

        def shift(call: Call[Site]) -> RowShift:
            site, rows = call.of, plan[call]
            if site not in vectors:
                # Only the last block's are kept.
                vectors.clear()
                block = self._block_of[site]
                parts = block.combine(coefficients[None]).split([s.width for s in block.columns], 1)
                vectors.update(zip(block.columns, parts, strict=True))
            gates = self.gates[site].vectors if site in self.gates else None
            scale = self.scales[site]
            return RowShift(vectors[site], rows.chains, rows.amplitudes, scale, rows.span, gates)

        moved = partial(self._moved, coefficients)
        return Request(Lazy(plan, shift), direct=Lazy(direct, moved), weights=Lazy(hidden, moved))

    def recording(self, request: Request, plan: Plan, record: InputRecord) -> Request:
        """The same pass, in which the record is shown the inputs."""

        def note(site: Site, rows: Rows, inputs: Tensor, shape: torch.Size) -> None:
            if site.kind == Kind.TABLE and site in self.gates:
                signs = token_gates(self.gates[site].vectors, rows.chains, inputs)
                rows = Rows(rows.chains, rows.amplitudes * signs, rows.weights * signs)
            record.note(site, inputs, shape, rows)

        return request._replace(watched=Lazy(plan, lambda c: partial(note, c.of, plan[c])))

    def combine(self, site: Site, coefficients: Array) -> Tensor:
        """From (chains, modes) to the outputs' shifts. A direct site has the last chain alone."""
        block = self._block_of[site]
        return block.combine(coefficients, block.columns[site]).mul_(self.scales[site])

    def _moved(self, coefficients: Array, position: int) -> Tensor:
        member = self._members[position]
        points, coordinates = member.widened(), self.combine(member.direct_site, coefficients[None])
        with torch._C._DisableAutocast():
            moved = member.geometry.move(points, coordinates.view(member.coordinate_shape))
        held = self._held.get(member.parameter)
        return (moved if held is None else points.where(held, moved)).to(member.parameter.dtype)
