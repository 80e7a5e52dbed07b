"""The forward passes of one step. Every rank makes the same number of them."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from torch_slba.arrays import Array
from torch_slba.evaluation.losses import Closure, losses_of
from torch_slba.evaluation.replay import Replay
from torch_slba.layerwise.batch import Batch
from torch_slba.layerwise.dither import Dither
from torch_slba.layerwise.inputs import InputRecord
from torch_slba.layerwise.interception import CallKey, Interception, Visitor
from torch_slba.layerwise.row_search import RowSearch, Trial
from torch_slba.layerwise.rows import Planner, Rows
from torch_slba.layerwise.sites import Member, Members
from torch_slba.layerwise.survey import Survey
from torch_slba.layerwise.tap import Tap
from torch_slba.layerwise.team import Team
from torch_slba.optimizers.held import held_entries


class Losses(NamedTuple):
    """Of the examples of all ranks, along the last axis."""

    centre: Array
    #: The centre again, if it was measured twice.
    repeat: Array | None
    probes: Array
    #: This rank's examples.
    own: slice

    @np.errstate(invalid="ignore")
    def largest_changes(self) -> tuple[Array, Array | None, Array]:
        """The three measurements as those of a single chain, for `Health.review`."""

        def largest(losses: Array) -> Array:
            return np.abs(losses - self.centre).max(axis=-1, keepdims=True)

        repeat = None if self.repeat is None else largest(self.repeat)
        return largest(self.centre), repeat, largest(self.probes)


class Passes:
    """Making it runs the first, undithered pass. Losses are given for each example."""

    def __init__(
        self, closure: Closure, replay: Replay, interception: Interception, team: Team
    ) -> None:
        self._closure = closure
        self.replay, self.interception, self.team = replay, interception, team
        self.survey, self.tap = Survey(), Tap()
        team.attempt(self._measure_centre)

    def undithered(self) -> Array:
        return self.team.attempt(lambda: self.batch.by_example(self._call(Survey())))

    def dithered(
        self,
        dither: Dither,
        coefficients: Array,
        plan: Mapping[CallKey, Rows],
        bare: list[Member],
        record: InputRecord | None = None,
        tap: Tap | None = None,
    ) -> Array:
        seen = {member.position for member in bare} & self.survey.bare.keys()
        dither.aim(coefficients, plan, seen, record)
        hidden = [member for member in bare if member.position not in self.survey.bare]

        def measure() -> Array:
            with dither.swapped(hidden):
                return self.batch.by_example(self._call(dither, tap))

        return self.team.attempt(measure)

    def search_rows(
        self, search: RowSearch, dither: Dither, planner: Planner, radius: float, seed: list[int]
    ) -> None:
        trials = search.run(np.random.default_rng(seed))
        trial = next(trials, None)
        while self.team.any(trial is not None):
            plan = {} if trial is None else _restricted(planner.plan(trial.orders), trial)
            changes = self.dithered(dither, np.array([radius]), plan, []) - self.centre
            try:
                trial = trials.send(changes)
            except StopIteration:
                trial = None

    def held_entries(self, members: Members) -> dict[Tensor, Tensor]:
        """Flags of the entries that the dither of a bare parameter must leave alone."""
        bags: dict[nn.Module, list] = {
            m: rows for m, rows in self.replay.lookups.items() if isinstance(m, nn.EmbeddingBag)
        }
        constant, idle = held_entries(list(members), self.replay.modules, bags, self.team.ranks)
        return constant | {table: rows | constant.get(table, False) for table, rows in idle.items()}

    def gather(self, repeat: Array | None, probes: Array) -> Losses:
        """Each rank's examples count by their tokens, as they would in one batch."""
        own = np.vstack([self.centre, self.centre if repeat is None else repeat, probes])
        parts, tokens = zip(*self.team.gather((own, self.batch.tokens)), strict=True)
        examples = [part.shape[1] for part in parts]
        weights = np.array(tokens) / np.average(tokens, weights=examples)
        rows = np.hstack(parts) * np.repeat(weights, examples)
        first = sum(examples[: self.team.rank])
        ours = slice(first, first + self.batch.examples)
        return Losses(rows[0], None if repeat is None else rows[1], rows[2:], ours)

    def _measure_centre(self) -> None:
        losses = self._call(self.survey, self.tap)
        self.batch = Batch(losses.shape, self.survey)
        self.centre = self.batch.by_example(losses)
        #: An empty tensor of the kind that the step's loss should be.
        self.like = losses.new_empty(0, dtype=None if losses.is_floating_point() else torch.float32)

    def _call(self, visitor: Visitor, tap: Tap | None = None) -> Tensor:
        return self.replay.call(
            lambda: self.interception.run(lambda: losses_of(self._closure), visitor, tap)
        )


def _restricted(plan: Mapping[CallKey, Rows], trial: Trial) -> dict[CallKey, Rows]:
    """The plan with no dither at the other examples."""
    chosen = torch.from_numpy(trial.examples)
    distinct = {id(rows): rows for rows in plan.values()}
    restricted = {
        name: rows._replace(amplitudes=rows.amplitudes * chosen.to(rows.chains.device)[rows.chains])
        for name, rows in distinct.items()
    }
    return {key: restricted[id(rows)] for key, rows in plan.items()}
