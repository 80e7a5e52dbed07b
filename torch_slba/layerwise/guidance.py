"""Whether a step is guided: looking for a guide, giving it up, and what it leaves to the dither."""

import zlib
from dataclasses import replace
from math import inf
from typing import NamedTuple

from torch import nn

from torch_slba.layerwise.contracts.parameters import TrainedParameters
from torch_slba.layerwise.contracts.sites import Kind, Site
from torch_slba.layerwise.contracts.stream import Search, Structure, TracePlan, Unguided
from torch_slba.layerwise.estimators.dither.statistics import STEPS_TO_WAKE
from torch_slba.layerwise.estimators.stream.estimate import NoSignal
from torch_slba.layerwise.estimators.stream.shares import are_due, used_writers, watched_writers
from torch_slba.layerwise.guided_step import guided_step
from torch_slba.layerwise.layout.passes import Passes
from torch_slba.layerwise.plain_step import is_needed_always
from torch_slba.layerwise.run import Guide, LayerwiseRun
from torch_slba.layerwise.updates import Outcome
from torch_slba.rotations.storage import is_sharded

# The parameters that the guide does not reach are dithered in one of this many steps.
_DITHER_PERIOD = 32


class Guidance(NamedTuple):
    model: nn.Module
    members: TrainedParameters
    #: The optimizer's arguments.
    guided: bool | None
    head: str | None
    probes: int

    def question(self, run: LayerwiseRun) -> Search | TracePlan | None:
        """What the step's survey is to find out about the stream."""
        guide, is_current = run.guide, run.guide.searched == self._signature()
        if self._obstacle() is not None:
            return None
        if is_current and guide.structure is not None:
            may_dither = not guide.stream.steps % _DITHER_PERIOD or is_needed_always(run.moves, inf)
            return _plan(guide, guide.structure)._replace(may_dither=may_dither)
        return Search(self.head) if not is_current or run.steps >= guide.next_search else None

    def step(self, run: LayerwiseRun, passes: Passes) -> tuple[Passes, Outcome, set[Site] | None]:
        """The last result names the sites that the dither must leave. With None it must not run."""
        if passes.survey.found is None and passes.survey.trace is None:
            if self.guided and (obstacle := self._obstacle()):
                raise ValueError(f"guided=True, but there is no guide: {obstacle}.")
            return passes, Outcome(run), set()
        run = replace(run, guide=run.guide._replace(searched=self._signature()))
        try:
            if passes.survey.trace is None:
                passes, outcome, trained = self._first_confirmed(run, passes)
            else:
                outcome, trained = guided_step(run, self.members, passes)
        except Unguided as failure:
            outcome = self._given_up(run, failure)
            if passes.survey.trace is not None:
                passes = Passes.begin(passes.runner, passes.ranks, None)
            return passes, outcome, set()
        if trained is None or not self._is_dither_due(run, passes):
            return passes, outcome, None
        sites = (site for site in passes.survey.sizes if site.kind != Kind.TABLE)
        own = {site for site in sites if self.members.leader(site).position in trained}
        return passes, outcome, set().union(*passes.ranks.gather(own))

    def _first_confirmed(
        self, run: LayerwiseRun, passes: Passes
    ) -> tuple[Passes, Outcome, set[int] | None]:
        """The step with the first of a search's proposals that measurement confirms."""
        reasons = []
        for structure in _agreed_structures(passes):
            if structure != run.guide.structure:
                run = replace(run, guide=Guide(structure, searched=run.guide.searched))
            # The search did not know what to keep.
            traced = Passes.begin(passes.runner, passes.ranks, _plan(run.guide, structure))
            try:
                return traced, *guided_step(run, self.members, traced)
            except Unguided as failure:
                reasons.append((type(failure), failure.args))
        kind, args = reasons[0]
        raise kind(*args)

    def _is_dither_due(self, run: LayerwiseRun, passes: Passes) -> bool:
        if not run.guide.stream.steps:
            return passes.ranks.any(self._trains_beside_stream(passes))
        slopes = sum(passes.ranks.gather(passes.batch.examples)) * (self.probes - 1)
        return not run.guide.stream.steps % _DITHER_PERIOD or is_needed_always(run.moves, slopes)

    def _trains_beside_stream(self, passes: Passes) -> bool:
        """A writer that the guide leaves can wait for its turn, since it may yet be guided."""
        survey = passes.survey
        assert survey.trace is not None
        own = {site for run in survey.trace.runs for each in run.values() for site in each.sites}
        positions = {position for site in own for position in site.positions} - {*survey.direct}
        return not own >= survey.sizes.keys() or any(
            m.position not in positions for m in self.members
        )

    def _obstacle(self) -> str | None:
        if self.guided is False:
            return "guided=False"
        if self.members.is_sampling:
            return "a finite kappa samples a law that the guide would change"
        if self.members.is_game:
            return "some groups maximize and some do not"
        if any(map(is_sharded, self.model.parameters())):
            return "the model's weights are sharded"
        return None

    def _signature(self) -> int:
        positions = [member.position for member in self.members]
        return zlib.crc32(repr((positions, self.head)).encode())

    def _given_up(self, run: LayerwiseRun, failure: Unguided) -> Outcome:
        may_wake = isinstance(failure, NoSignal) and run.steps <= STEPS_TO_WAKE
        if self.guided and not may_wake:
            raise ValueError(
                f"guided=True, but there is no guide: {failure.reason}. Leave `guided` out to use "
                "the plain dither."
            ) from None
        # A search costs passes, so the wait doubles while no search finds a guide that works.
        next_search = 2 * run.steps - run.guide.stream.steps + 1
        guide = Guide(None, failure.reason, next_search, run.guide.searched)
        warning = (
            f"LayerwiseSLBA cannot use its guided step: {failure.reason}. It uses the plain "
            "dither, which learns slowly what differs from token to token. Pass guided=False to "
            "choose that."
        )
        return Outcome(replace(run, guide=guide), warnings=[warning] * failure.is_worth_a_warning)


def _plan(guide: Guide, structure: Structure) -> TracePlan:
    watched = {*watched_writers(structure, guide.stream.shares)}
    used = {*used_writers(structure, guide.stream.shares)} or watched
    shifted = watched if are_due(guide.stream) else used
    return TracePlan(structure, structure.with_feeders(used), structure.with_feeders(shifted))


def _agreed_structures(passes: Passes) -> list[Structure]:
    found, ranks = passes.survey.found, passes.ranks
    if len(set(ranks.gather(found.args if isinstance(found, Unguided) else found))) > 1:
        raise Unguided("the ranks run different layers")
    if isinstance(found, Unguided):
        raise Unguided(*found.args)
    if ranks.any(passes.survey.takes_derivative):
        raise Unguided("the closure takes derivatives of the model", False)
    assert found is not None
    others = ranks.gather(passes.survey.alternatives)
    return [found, *(each for each in others[0] if all(each in own for own in others))]
