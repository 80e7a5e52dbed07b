"""What the plain dither remembers. No step writes to its mappings or tensors."""

from collections.abc import Mapping
from typing import NamedTuple

from torch_slba.layerwise.contracts.sites import Site
from torch_slba.layerwise.estimators.dither.feedback import Jacobian
from torch_slba.layerwise.estimators.dither.scales import Scale
from torch_slba.layerwise.estimators.dither.statistics import LossStatistics
from torch_slba.layerwise.layout.row_search import CallKind
from torch_slba.layerwise.layout.rows import Order
from torch_slba.layerwise.layout.sharing import Verdict

# From here on, the passes that measure everything again are a small share of the run.
_LOOPS_TO_DOUBT = 64


class DitherState(NamedTuple):
    #: Steps in which it ran.
    loops: int = 0
    statistics: LossStatistics = LossStatistics()
    scales: Mapping[Site, Scale] = {}
    jacobians: Mapping[Site, Jacobian] = {}
    orders: Mapping[CallKind, Order | None] = {}
    #: For the sites at which an example has several rows, once that has been measured.
    sharings: Mapping[Site, Verdict] = {}
    #: For parameters that no pass was seen to use: whether the loss depends on them all the same.
    hidden: Mapping[int, bool] = {}
    #: 0 if the loss has no readout, and None until that is known.
    readout_width: int | None = None
    #: The relative rounding of the outputs that no dtype shows. None until it has been measured.
    rounding: float | None = None

    def reopened(self) -> "DitherState":
        """Forget what was not found at loops 1, 4, 16 and so on, and later the rows' orders too.

        A first batch may be too small to show them, and a layer that starts at zero hides others.
        """
        if self.loops.bit_count() != 1 or not self.loops.bit_length() % 2:
            return self
        is_trusted = self.loops < _LOOPS_TO_DOUBT
        return self._replace(
            orders={kind: order for kind, order in self.orders.items() if order and is_trusted},
            hidden={position: True for position, matters in self.hidden.items() if matters},
            readout_width=self.readout_width if is_trusted else self.readout_width or None,
        )
