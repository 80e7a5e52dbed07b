"""Trying the guide's moves forwards and backwards, without writing them: part 4 of docs/guided.md.

Each half of the batch is shifted as the other half's move would shift it, so the losses are those
of examples that the move has not seen. All ranks learn the same rates.
"""

import math
from collections.abc import Mapping
from functools import partial

import numpy as np
import torch
from torch import Tensor

from torch_slba.arrays import Array
from torch_slba.layerwise.contracts.parameters import TrainedParameters
from torch_slba.layerwise.contracts.runner import Request
from torch_slba.layerwise.contracts.shifts import Lazy, LowRank, Turn, previewed
from torch_slba.layerwise.contracts.sites import Call, Layer
from torch_slba.layerwise.estimators.stream.guesses import Guess
from torch_slba.layerwise.estimators.stream.replays import Replays
from torch_slba.layerwise.estimators.stream.tail import RADIUS
from torch_slba.layerwise.length.attempts import Attempt, above_rounding
from torch_slba.layerwise.length.evidence import Evidence
from torch_slba.layerwise.length.parabolas import Parabolas
from torch_slba.layerwise.length.rate import Rate, Trial
from torch_slba.layerwise.moves import metric
from torch_slba.layerwise.moves.choice import move_for
from torch_slba.transfers import on_host

# The previews of a trial's first end serve its second, if they take no more memory than this.
_KEPT_BYTES = 2**24


class Trials:
    """Serves one step. ``damping`` is the factor on all its moves, and ``rounding`` the run's."""

    def __init__(
        self,
        replays: Replays,
        members: TrainedParameters,
        moments: Mapping[tuple[Layer, str], metric.Statistics],
        evidence: Evidence,
        damping: float,
        rounding: float,
    ) -> None:
        #: Of this rank's examples, in the whole passes.
        self.losses: list[Array] = []
        self._replays, self._passes, self._members = replays, replays.passes, members
        self._moments, self._evidence = moments, evidence
        self._damping, self._rounding = damping, rounding

    def of_writers(self, rate: Rate, guesses: list[Guess], first_rate: float) -> Rate:
        """It takes two passes. The rate is that of the sites with the highest lr."""
        replays, passes, tried = self._replays, self._passes, self._to_try(rate, first_rate)
        reader, calls = replays.structure.tail[1], {c for guess in guesses for c in guess.calls}
        size, real = replays.inputs_size(reader), replays.trace.real_rows(reader)
        lrs = [self._members.leader(guess.site).group.lr for guess in guesses]

        kept: dict[Call[str], list[LowRank | Turn]] = {}

        def previews(gain: float, call: Call[str]) -> list[LowRank | Turn]:
            if (own := kept.get(call)) is None:
                pairs = (pair for pair in zip(guesses, lrs, strict=True) if call in pair[0].calls)
                own = [each for g, lr in pairs for each in self._previews(g, call, lr / max(lrs))]
                if sum(each.nbytes for each in own) * len(calls) <= _KEPT_BYTES:
                    kept[call] = own
            return [each.times(gain) for each in own]

        def end(gain: float) -> tuple[Array, Tensor]:
            request = Request(previews=Lazy(calls, partial(previews, gain)), is_whole=gain < 0)
            moved, changes = replays.watch(reader, request)
            return changes, moved[real] / (size or math.inf)

        def attempt(gain: float) -> Attempt:
            (down, one), (up, other) = replays.agreed(lambda: (end(-gain), end(gain)))
            self.losses += [passes.centre + passes.batch.by_example(x) for x in (down, up)]
            parts = ((one.abs() + other.abs()) / 2, one + other, one - other)
            own = on_host([each.abs().mean() for each in parts])
            shift, common, opposite = np.mean(passes.ranks.gather(own), 0).tolist()
            return Attempt(gain, down, up, shift, common / opposite if opposite else math.inf)

        best = above_rounding(attempt, tried)
        trial = self._trial(best.rate, best.down, best.up, best.shift)
        return rate if trial is None else rate.updated(trial, self._evidence.bounds)

    def of_head(self, rate: Rate, guess: Guess) -> Rate:
        """It takes two replays, and no pass."""
        replays, trace, ranks = self._replays, self._replays.trace, self._passes.ranks
        layer = guess.layer
        parts = [
            previewed(self._previews(guess, each.call, 1.0), each.inputs, each.shape[-1])
            for each in trace.calls(layer)
            if each.inputs is not None
        ]
        change = torch.cat(parts).nan_to_num_(0, 0, 0)
        shift = float(np.mean(ranks.gather(float(change.abs().mean() / trace.size_of(layer)))))
        if not 0 < shift < math.inf:
            return rate
        tried = self._to_try(rate, RADIUS / shift)

        def end(gain: float) -> Array:
            return replays.run(Request(offsets=trace.split(layer, gain * change)))

        trial = self._trial(
            tried, *replays.agreed(lambda: (end(-tried), end(tried))), tried * shift
        )
        return rate if trial is None else rate.updated(trial, self._evidence.bounds)

    def _previews(self, guess: Guess, call: Call[str], gain: float) -> list[LowRank | Turn]:
        site, halves = guess.site, guess.calls[call]
        count, known = sum(map(len, halves)), self._moments[guess.name]
        # A half has its share of the errors of all ranks' rows.
        gain *= self._damping * self._passes.ranks.count * (1 + self._evidence.holds_out)
        pairs = [*zip(halves, reversed(guess.halves), strict=True)]
        previews = []
        for rows, source in pairs if self._evidence.holds_out else [(torch.cat(halves), None)]:
            factors = guess.factors(self._members.leader(site), source)
            move = move_for(site, self._members, factors, known, metric.GUIDED)
            previews.append(move.preview(gain, rows, count))
        return previews

    def _to_try(self, rate: Rate, first_rate: float) -> float:
        if not rate.trials:
            return first_rate
        rounding = max(*self._passes.ranks.gather(self._passes.survey.rounding), self._rounding)
        return rate.to_try(self._evidence.bounds, rounding)

    def _trial(self, rate: float, down: Array, up: Array, shift: float) -> Trial | None:
        """From the losses' changes against the errors and along them. None if they show nothing."""
        is_raised = next(iter(self._members)).group.maximize
        ends = (-down, -up) if is_raised else (up, down)
        own = np.array([each.reshape(len(self._passes.centre), -1).sum(1) for each in ends])
        parts, shifts = zip(*self._passes.ranks.gather((own, shift)), strict=True)
        changes, shift = np.hstack(parts), float(np.mean(shifts))
        is_telling = 0 < shift < math.inf and np.isfinite(changes).all()
        return Trial(rate, Parabolas.through(*changes), shift) if is_telling else None
