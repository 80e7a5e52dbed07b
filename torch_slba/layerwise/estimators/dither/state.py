"""What the plain dither remembers. No step writes to its mappings or tensors."""

from collections.abc import Mapping, Set
from typing import NamedTuple

from torch_slba.layerwise.contracts.sites import Site
from torch_slba.layerwise.estimators.dither import radii as radius_rules
from torch_slba.layerwise.estimators.dither.coupling import Coupling
from torch_slba.layerwise.estimators.dither.feedback import Jacobian
from torch_slba.layerwise.estimators.dither.scales import Scale
from torch_slba.layerwise.estimators.dither.statistics import LossStatistics
from torch_slba.layerwise.layout.row_search import CallKind
from torch_slba.layerwise.layout.rows import Order
from torch_slba.layerwise.layout.sharing import Verdict

# From here on, the passes that measure everything again are a small share of the run.
_LOOPS_TO_DOUBT = 64
# No kernel is much coarser than bfloat16.
_COARSEST_ROUNDING = 2.0**-6


class DitherState(NamedTuple):
    #: Steps in which it ran.
    loops: int = 0
    #: Of the narrow loop, which dithers the smooth sites, and of the wide one.
    statistics: LossStatistics = LossStatistics()
    rough: LossStatistics = LossStatistics()
    #: The measurements that those have forgotten.
    forgotten: int = 0
    #: Of the rough sites. None until they have been measured.
    radii: Mapping[Site, float] | None = None
    #: The sites that no dither showed in the losses then.
    silent: tuple[Site, ...] = ()
    #: Whether the closure then had noise of its own.
    is_noisy: bool = False
    #: Whether the examples are episodes of a simulator.
    is_episodic: bool = False
    scales: Mapping[Site, Scale] = {}
    jacobians: Mapping[Site, Jacobian] = {}
    orders: Mapping[CallKind, Order | None] = {}
    #: For the sites at which an example has several rows, once that has been measured.
    sharings: Mapping[Site, Verdict] = {}
    #: For parameters that no pass was seen to use: whether the loss depends on them all the same.
    hidden: Mapping[int, bool] = {}
    #: Of the narrow loop and of the wide one.
    couplings: tuple[Coupling, Coupling] = (Coupling.NONE, Coupling.NONE)
    #: 0 if the loss has no readout, and None until that is known.
    readout_width: int | None = None

    @property
    def rounding(self) -> float:
        """The relative spacing of outputs that explains the widest radius below a step's."""
        radii = [each for each in (self.radii or {}).values() if each < radius_rules.RULE.wide]
        return min(4 * max(radii, default=0.0) ** 2, _COARSEST_ROUNDING)

    @property
    def length(self) -> float:
        """The longer of the loops' lengths."""
        return max((each.length for each in (self.statistics, self.rough) if each.slope), default=1)

    @property
    def measurements(self) -> int:
        return self.forgotten + max(self.statistics.measurements, self.rough.measurements)

    def needs_radii(self, sites: Set[Site]) -> bool:
        """Also for a site that is new, as when a layer was unfrozen."""
        if self.radii is None or (radius_rules.is_due(self.loops) and not self.is_episodic):
            return True
        return bool(sites - {*self.scales, *self.radii, *self.silent})

    def of_loop(self, is_wide: bool) -> LossStatistics:
        return self.rough if is_wide else self.statistics

    def with_radii(self, radii: Mapping[Site, float]) -> "DitherState":
        """What a loop has learnt does not hold for other sites."""
        if not (moved := radii.keys() ^ (self.radii or {}).keys()):
            return self._replace(radii=radii)
        return self._replace(
            radii=radii,
            statistics=LossStatistics(),
            rough=LossStatistics(),
            forgotten=self.measurements,
            jacobians={site: each for site, each in self.jacobians.items() if site not in moved},
        )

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
