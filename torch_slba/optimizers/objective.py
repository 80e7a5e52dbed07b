"""What a step descends: the loss, with the groups' `maximize` and `weight_decay`."""

from collections.abc import Callable, Sequence
from typing import Any

from torch import Tensor

from torch_slba.chart.blocks import Block
from torch_slba.chart.chart import Chart
from torch_slba.optimizers import settings


class Objective:
    """``sign · loss + Σ weight_decay/2 · ‖p‖²``.

    Where only some groups maximize, those climb this objective while the others descend it.
    """

    def __init__(self, groups: Sequence[dict[str, Any]], chart: Chart) -> None:
        layout = chart.layout
        maximizing = {number for number in layout.groups if settings.read_maximize(groups[number])}
        self.sign = -1.0 if len(maximizing) == len(layout.groups) else 1.0
        self.climbing = maximizing if self.sign > 0 else set()
        if any(member.alone and member.group in self.climbing for member in layout.members):
            raise ValueError(
                "A group with a frame cannot maximize while another group minimizes. Negate the "
                "loss and swap their `maximize`, or give each group its own optimizer."
            )
        decays = {number: settings.read_weight_decay(groups[number]) for number in layout.groups}
        self._factors = {
            block: decays[block.group] * (-0.5 if block.group in self.climbing else 0.5)
            for block in layout.blocks
            if decays[block.group]
        }
        self._chart = chart
        self._at_centre: Tensor | None = None

    def penalty(self) -> list[Tensor]:
        """Terms, each shaped (chains,), that add up to the penalty of the parameters as they are.

        Its change from the centre is a term of its own, since a float32 sum would round it away.
        """
        if not self._factors:
            return []
        if self._at_centre is None:
            self._at_centre = self._total(lambda block, centre: centre.conj() * centre)
        return [self._at_centre, self._total(self._change_of_squares)]

    def _change_of_squares(self, block: Block, centre: Tensor) -> Tensor:
        points = block.gather(self._chart.layout.parameters)
        return (points - centre).mul_((points + centre).conj())

    def _total(self, squares: Callable[[Block, Tensor], Tensor]) -> Tensor:
        total = None
        for block, factor in self._factors.items():
            term = factor * squares(block, self._chart.centre(block)).real.flatten(1).sum(dim=1)
            total = term if total is None else total + term.to(total.device)
        assert total is not None
        return total
