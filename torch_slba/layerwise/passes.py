"""The forward passes of one step. Every rank makes the same number of them."""

from collections.abc import Mapping

import numpy as np
import torch
from torch import Tensor

from torch_slba.arrays import Array
from torch_slba.evaluation.losses import Closure, losses_of
from torch_slba.evaluation.replay import Replay
from torch_slba.layerwise.batch import Batch
from torch_slba.layerwise.dither import Dither
from torch_slba.layerwise.inputs import InputRecord
from torch_slba.layerwise.interception import CallKey, Interception, Visitor
from torch_slba.layerwise.row_search import RowSearch, Trial
from torch_slba.layerwise.rows import Planner, Rows
from torch_slba.layerwise.sites import Member
from torch_slba.layerwise.survey import Survey
from torch_slba.layerwise.team import Team


class Passes:
    """Making it runs the first, undithered pass. Losses are given for each example."""

    def __init__(
        self, closure: Closure, replay: Replay, interception: Interception, team: Team
    ) -> None:
        self._closure, self._replay, self._interception = closure, replay, interception
        self._team = team
        self.survey = Survey()
        team.attempt(self._measure_centre)

    def undithered(self) -> Array:
        return self._team.attempt(lambda: self.batch.by_example(self._call(Survey())))

    def dithered(
        self,
        dither: Dither,
        coefficients: Array,
        plan: Mapping[CallKey, Rows],
        bare: list[Member],
        record: InputRecord | None = None,
    ) -> Array:
        dither.coefficients, dither.plan, dither.record = coefficients, plan, record
        dither.bare = {member.position for member in bare} & self.survey.bare.keys()
        hidden = [member for member in bare if member.position not in self.survey.bare]

        def measure() -> Array:
            with dither.swapped(hidden):
                return self.batch.by_example(self._call(dither))

        return self._team.attempt(measure)

    def search_rows(
        self, search: RowSearch, dither: Dither, planner: Planner, radius: float, seed: list[int]
    ) -> None:
        trials = search.run(np.random.default_rng(seed))
        trial = next(trials, None)
        while self._team.any(trial is not None):
            plan = {} if trial is None else _restricted(planner.plan(trial.orders), trial)
            changes = self.dithered(dither, np.array([radius]), plan, []) - self.centre
            try:
                trial = trials.send(changes)
            except StopIteration:
                trial = None

    def _measure_centre(self) -> None:
        losses = self._call(self.survey)
        self.batch = Batch(losses.shape, self.survey)
        self.centre = self.batch.by_example(losses)
        #: An empty tensor of the kind that the step's loss should be.
        self.like = losses.new_empty(0, dtype=None if losses.is_floating_point() else torch.float32)

    def _call(self, visitor: Visitor) -> Tensor:
        return self._replay.call(
            lambda: self._interception.run(lambda: losses_of(self._closure), visitor)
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
