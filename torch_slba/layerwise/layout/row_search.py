"""Finding by measurement which rows of a layer's call belong to which example.

Shapes cannot tell: a batch may be as large as its texts are long, and a layer may also run on other
data. But if the rows of half the examples are dithered, only those examples' losses may change.
"""

from collections import defaultdict, deque
from collections.abc import Generator, Mapping
from typing import NamedTuple

import numpy as np

from torch_slba.arrays import Array, Mask
from torch_slba.layerwise.contracts.runner import Outputs
from torch_slba.layerwise.contracts.sites import Call, Site
from torch_slba.layerwise.layout.passes import Passes
from torch_slba.layerwise.layout.rows import Order, Orders, possible_orders

# The share of an example's change that may come from the others' dither. A wrong order gives a
# half. The first allows for rounding, and the second for examples that are really coupled.
_EXACT_LEAK = 0.01
_COUPLED_LEAK = 0.35
# After this many passes in one step, calls are no longer told apart.
_MOST_TESTS = 24
# Later calls of a site, as in a recurrent network, are taken to be like this one.
_LAST_ORDINAL = 3


class CallKind(NamedTuple):
    """Calls that are taken to have one order, in this step and in later ones."""

    site: Site
    forward: int
    ordinal: int
    axes: int


class RowTest(NamedTuple):
    """A request for the losses' changes when these calls are dithered at these examples alone."""

    orders: Orders
    examples: Mask


class RowSearch:
    """``run()`` yields tests and is sent their results. ``found`` is what it adds to ``known``."""

    def __init__(
        self,
        calls: Mapping[Call[Site], Outputs],
        passes: Passes,
        known: Mapping[CallKind, Order | None],
        awaits_response: bool,
    ) -> None:
        self.found: dict[CallKind, Order | None] = {}
        #: For this step. Where nothing could be measured, it has the most usual order.
        self.orders: dict[Call[Site], Order | None] = {}
        survey, batch = passes.survey, passes.batch
        self._batch, self._is_coupled, self._tests = batch, survey.is_coupled, 0
        self._awaits_response = awaits_response
        self._calls: dict[CallKind, list[Call[Site]]] = defaultdict(list)
        self._options: dict[CallKind, list[Order]] = {}
        self._likeness: dict[CallKind, tuple] = {}
        for call, outputs in calls.items():
            span = batch.span(call.forward)
            owners = survey.owners if len(span) == batch.examples else {}
            options = possible_orders(outputs.shape, len(span), owners)
            forward = 0 if len(span) < batch.examples else min(max(call.forward, 0), _LAST_ORDINAL)
            kind = CallKind(call.of, forward, min(call.ordinal, _LAST_ORDINAL), len(outputs.shape))
            if len(span) == 1:
                self.orders[call] = Order(0)
            elif not options or (kind in known and known[kind] in (*options, None)):
                self.orders[call] = known[kind] if options else None
            else:
                self.orders[call] = options[0]
                self._calls[kind].append(call)
                shared = self._options.get(kind, options)
                self._options[kind] = [order for order in shared if order in options]
                self._likeness[kind] = (outputs.shape, kind.forward, kind.ordinal)

    def run(self, generator: np.random.Generator) -> Generator[RowTest, Array, None]:
        self._generator, self._half = generator, self._drawn_half(generator)
        pending = deque([[kind for kind, options in self._options.items() if options]])
        self._settle([kind for kind, options in self._options.items() if not options], None)
        while pending and (kinds := pending.popleft()):
            classes = defaultdict(list)
            for kind in kinds:
                classes[self._likeness[kind], *self._options[kind]].append(kind)
            choices = len(self._options[kinds[0]]) if len(classes) == 1 else 1
            enough = _COUPLED_LEAK if self._is_coupled and choices == len(classes) == 1 else 0
            leaks: list[float] = []
            while len(leaks) < choices and min(leaks, default=1) > _EXACT_LEAK:
                leaks.append((yield from self._leak(kinds, len(leaks))))
            best = int(np.argmin(leaks))
            if np.isnan(leaks[best]):
                self._settle([] if self._awaits_response else kinds, best)
            elif leaks[best] <= max(_EXACT_LEAK, enough):
                self._settle(kinds, best)
            elif len(classes) > 1:
                pending.extend(classes.values())
            elif len(kinds) > 1 and self._tests < _MOST_TESTS and not self._is_coupled:
                pending.extend([kinds[: len(kinds) // 2], kinds[len(kinds) // 2 :]])
            else:
                self._settle(kinds, best if leaks[best] <= _COUPLED_LEAK else None)

    def _drawn_half(self, generator: np.random.Generator) -> Mask:
        """Each micro-batch is split evenly, and in no pattern that a wrong order could follow."""
        half = np.zeros(self._batch.examples, dtype=bool)
        for span in {self._batch.span(call.forward) for call in self.orders}:
            half[span.start : span.stop] = generator.permutation(len(span)) % 2
        return half

    def _leak(self, kinds: list[CallKind], choice: int) -> Generator[RowTest, Array, float]:
        """NaN if no loss changes."""
        orders = {call: self._options[kind][choice] for kind in kinds for call in self._calls[kind]}
        leak = yield from self._leak_across(orders, self._half)
        if _EXACT_LEAK < leak <= _COUPLED_LEAK and not self._is_coupled:
            # In a small batch, a wrong order can leak this little by chance.
            return max(
                leak, (yield from self._leak_across(orders, self._drawn_half(self._generator)))
            )
        return leak

    def _leak_across(self, orders: Orders, half: Mask) -> Generator[RowTest, Array, float]:
        self._tests += 1
        first = np.square((yield RowTest(orders, half)))
        if not first[~half].any():
            return 0.0 if first.any() else np.nan
        self._tests += 1
        second = np.square((yield RowTest(orders, ~half)))
        total = first + second
        with np.errstate(invalid="ignore"):
            return float(np.mean(np.where(half, second, first)[total != 0] / total[total != 0]))

    def _settle(self, kinds: list[CallKind], choice: int | None) -> None:
        for kind in kinds:
            self.found[kind] = None if choice is None else self._options[kind][choice]
            self.orders.update(dict.fromkeys(self._calls[kind], self.found[kind]))
