"""One step's hold on the parameters: keep the centre, visit points near it, then move or undo."""

import math
from collections.abc import Callable, Container, Iterator, Mapping
from contextlib import contextmanager

import numpy as np
import torch
from torch import Tensor

from torch_slba.arrays import Array, Mask
from torch_slba.chart.blocks import BLOCK_ENTRIES, Block
from torch_slba.chart.layout import Layout, collect
from torch_slba.dither.stream import draw_normal
from torch_slba.transfers import copy_all, on_device

#: Gives the points of a block. It is asked again where keeping the answer would cost memory.
Points = Callable[[Block], Tensor]


class Chart:
    """Holds the only copy of the parameters: a clone, or the master copy for half precision."""

    def __init__(self, layout: Layout, masters: Mapping[Tensor, Tensor]) -> None:
        self.layout = layout
        self._anchors = {
            p: masters[p] if p in masters else torch.empty_like(p.detach())
            for p in layout.parameters
        }
        copy_all((anchor, p.detach()) for p, anchor in self._anchors.items() if p not in masters)
        for block in layout.blocks:
            if block.has_master:
                self._adopt_loaded_weights(block)
        self._inexact = layout.check_on_manifold(self._anchors)
        self._centres: dict[Block, Tensor] = {}
        self._held: Mapping[Tensor, Tensor] = {}
        self._mirrored: Container[int] = ()

    def centre(self, block: Block) -> Tensor:
        """The block's points at the start of the step, on the manifold."""
        centre = self._centres.get(block)
        if centre is None:
            centre = block.gather(self._anchors)
            if block in self._inexact:
                centre = block.geometry.project(centre)
            if self.layout.is_small:
                self._centres[block] = centre
        return centre

    def at(self, block: Block, coordinates: Tensor) -> Tensor:
        """The block's points at these coordinates."""
        if block.group in self._mirrored:
            coordinates = -coordinates
        held = block.flags(self._held) if self._held else None
        return block.move(self.centre(block), coordinates, held)

    def hold(self, masks: Mapping[Tensor, Tensor]) -> None:
        """From now on, keep the flagged entries of these parameters at the centre."""
        self._held = masks

    def mirror(self, groups: Container[int]) -> None:
        """From now on, move these groups the opposite way."""
        self._mirrored = groups

    @contextmanager
    def displacing(self, masks: Mapping[Tensor, Tensor], seed: int) -> Iterator[None]:
        """Put the flagged entries far from the centre, and leave all others exactly there."""
        displaced = []
        for block in self.layout.blocks:
            if (flags := block.flags(masks)) is not None:
                far = self.at(block, draw_normal(block.span, 1, seed, "displacement")[0])
                self._write(block, torch.where(flags, far, self.centre(block)))
                displaced.append(block)
        yield
        for block in displaced:
            self._write(block, self.centre(block))

    def resolution(self, scales: Mapping[int, float], cast_rounding: float) -> Array:
        """For each chain, the RMS spacing of the parameters' floats, in each group's scale.

        ``cast_rounding`` is the precision of a dtype that the closure casts them to, or 0.
        """
        blocks = self.layout.blocks
        norms = collect(
            blocks,
            lambda block: torch.linalg.vector_norm(self.centre(block).flatten(1), dim=1),
            self.layout.chains,
        ).tolist()
        weights = np.array([max(b.rounding, cast_rounding) / scales[b.group] for b in blocks])
        squares = weights**2 @ np.square(norms) * self.layout.chains / self.layout.entries
        return np.sqrt(np.where(squares < np.inf, squares, 0))

    def share_below(self, limits: Mapping[int, float]) -> float:
        """The share of the entries that are smaller than their group's limit."""
        blocks = self.layout.blocks
        counts = collect(blocks, lambda b: (self.centre(b).abs() < limits[b.group]).float().sum())
        return counts.sum().item() / self.layout.entries

    def visit_centre(self) -> None:
        """Put the centre in the parameters, where projection made it differ from them."""
        for block in self._inexact:
            self._write(block, self.centre(block))

    def visit(self, points: Points) -> None:
        """Put one point in the parameters."""
        for block in self.layout.blocks:
            self._write(block, points(block))

    def visit_each(
        self, points: Callable[[Block, slice], Tensor], count: int, wanted: Container[int]
    ) -> Iterator[None]:
        """Put each wanted one of ``count`` points in the parameters, and yield while it is there.

        Small problems compute many points in one batch.
        """
        blocks = self.layout.blocks
        if not self.layout.is_small or self.layout.moves_manifolds:
            for index in (index for index in range(count) if index in wanted):
                for block in blocks:
                    self._write(block, points(block, slice(index, index + 1))[0])
                yield
            return
        targets = [piece.of(piece.member.parameter) for block in blocks for piece in block.pieces]
        batch = 4 * BLOCK_ENTRIES // self.layout.entries
        for start in range(0, count, batch):
            rows = slice(start, start + batch)
            parts = [
                part.unbind() for block in blocks for part in block.scatter(points(block, rows))
            ]
            for index, values in enumerate(zip(*parts, strict=True), start):
                if index in wanted:
                    copy_all(zip(targets, values, strict=True))
                    yield

    def move_to(self, points: Points, moving: Mask) -> Tensor:
        """Put the step's end in the parameters, and return each block's distance from the centre.

        ``restore`` can still undo this, until ``update_masters`` is called.
        """

        def move(block: Block) -> Tensor:
            end = self._end(block, points, moving)
            self._write(block, end)
            return torch.linalg.vector_norm(end - self.centre(block))

        return collect(self.layout.blocks, move)

    def update_masters(self, points: Points, moving: Mask) -> None:
        """Move the master copies as ``move_to`` moved the parameters."""
        for block in self.layout.blocks:
            if block.has_master:
                end = self._end(block, points, moving)
                block.write(end, self._anchors)
                # Equal already, unless the device's kernels are not deterministic.
                self._write(block, end)

    def restore(self) -> None:
        """Put back the parameters as they were, by copy, so that no rounding is left."""
        copy_all(self._anchors.items())

    def _end(self, block: Block, points: Points, moving: Mask) -> Tensor:
        end = block.geometry.remove_rounding(points(block))
        # A retraction can fail where its probes did not; such a chain's block stays where it was.
        accepted = end.flatten(1).sum(dim=1).abs() < math.inf
        if not moving.all():
            accepted &= on_device(moving, torch.bool, end.device)
        start = block.gather(self._anchors) if block in self._inexact else self.centre(block)
        return torch.where(accepted.view(-1, *[1] * (end.ndim - 1)), end, start)

    def _write(self, block: Block, points: Tensor) -> None:
        block.write(points, self.layout.parameters)

    def _adopt_loaded_weights(self, block: Block) -> None:
        """A weight that is no longer its master's rounding was set by the user, and wins."""
        weights, master = block.gather(self.layout.parameters), block.gather(self._anchors)
        kept = master.to(weights.dtype) == weights
        block.write(torch.where(kept, master, weights), self._anchors)
