"""Each layer's relative move, signal and radius, as a bounded number of curves."""

import math
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence

import numpy as np
import torch
from torch import Tensor

from torch_slba.layerwise.monitoring.summary import Row
from torch_slba.transfers import on_host

#: The steps that one point of a curve covers.
PERIOD = 16
MOST_CURVES = 32


class LayerCurves:
    """Adds up the steps' squared changes on their devices, until the figures are taken."""

    def __init__(self) -> None:
        self.steps = 0
        self._squares: dict[Tensor, Tensor] = {}

    def add_step(self, changes: Iterable[tuple[Tensor, Tensor]]) -> None:
        self.steps += 1
        for parameter, square in changes:
            old = self._squares.get(parameter)
            self._squares[parameter] = square if old is None else old.to(square) + square

    @torch.no_grad()
    def take(self, rows: Sequence[Row]) -> dict[str, float]:
        """The finite figures by tag, of the steps since the last call."""
        squares, steps = self._squares, self.steps
        self._squares, self.steps = {}, 0
        if not rows:
            return {}
        norms = [_norm(row.parameter) for row in rows]
        changes = [squares.get(row.parameter) for row in rows]
        changes_or_zeros = [0 * n if c is None else c for n, c in zip(norms, changes, strict=True)]
        sizes, moves = on_host([*norms, *changes_or_zeros]).reshape(2, -1)
        figures = {}
        for label, own in group_layers([_layer_of(row.name) for row in rows]).items():
            if size := np.linalg.norm(sizes[own]):
                figures[f"layer_move/{label}"] = math.sqrt(moves[own].sum() / steps) / size
            # A mean would hide one dead layer among those that share a curve.
            signals = [signal for index in own if (signal := rows[index].signal) is not None]
            figures[f"layer_signal/{label}"] = min(signals, default=math.nan)
            radii = [radius for index in own if (radius := rows[index].radius)]
            figures[f"layer_radius/{label}"] = max(radii, default=math.nan)
        return {tag: value for tag, value in figures.items() if math.isfinite(value)}


def _norm(parameter: Tensor) -> Tensor:
    return torch.linalg.vector_norm(
        parameter, dtype=torch.promote_types(parameter.dtype, torch.float32)
    )


def _layer_of(name: str) -> str:
    """A weight and its bias move as one, also in a model that is a single layer."""
    return name.rpartition(".")[0] or ("model" if name in ("weight", "bias") else name)


def group_layers(layers: Sequence[str]) -> Mapping[str, list[int]]:
    """The indices that each curve covers: a layer, or else a block, or else neighbouring blocks."""
    paths = [layer.split(".") for layer in layers]

    def cut_at(depth: int) -> dict[str, list[int]]:
        groups = defaultdict(list)
        for index, path in enumerate(paths):
            groups[".".join(path[:depth])].append(index)
        return groups

    cuts = [cut_at(depth + 1) for depth in range(max(map(len, paths)))]
    fitting = [cut for cut in cuts if len(cut) <= MOST_CURVES]
    if len(fitting) == len(cuts) or (fitting and len(fitting[-1]) > MOST_CURVES // 4):
        return fitting[-1]
    blocks = cuts[len(fitting)]
    names, size = list(blocks), -(-len(blocks) // MOST_CURVES)
    runs = (names[start : start + size] for start in range(0, len(names), size))
    return {
        "..".join(dict.fromkeys((run[0], run[-1]))): [i for name in run for i in blocks[name]]
        for run in runs
    }
