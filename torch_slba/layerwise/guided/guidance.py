"""Whether a step is guided: looking for a guide, giving it up, and what it leaves to the dither."""

import zlib
from dataclasses import replace
from functools import partial
from typing import NamedTuple

from torch import nn

from torch_slba.evaluation.snapshots import Generator
from torch_slba.layerwise.caching.recorder import Recorder
from torch_slba.layerwise.caching.records import Cut
from torch_slba.layerwise.capture.layers import Kind
from torch_slba.layerwise.capture.sites import Site, TrainedParameters
from torch_slba.layerwise.estimators.base import Estimate
from torch_slba.layerwise.estimators.node_perturbation import is_needed_always
from torch_slba.layerwise.guided.estimate import NoSignal, estimate_by_guide
from torch_slba.layerwise.guided.layers import moved_keys, moves_of
from torch_slba.layerwise.guided.projections import Listener, ProjectionWatch
from torch_slba.layerwise.guided.replays import Replays
from torch_slba.layerwise.guided.shares import used_writers, watched_writers
from torch_slba.layerwise.guided.state import Guide
from torch_slba.layerwise.guided.structure import Discovery, Structure, Unguided
from torch_slba.layerwise.guided.trace import Trace
from torch_slba.layerwise.probing.caller import Observer
from torch_slba.layerwise.probing.passes import Passes
from torch_slba.layerwise.state import LayerwiseRun
from torch_slba.rotations.storage import is_sharded

# The parameters that the guide does not reach are dithered in one of this many steps.
_DITHER_PERIOD = 32
# A guide that is asked for may wait this many steps for a signal.
_STEPS_TO_WAKE = 4


class Guided(NamedTuple):
    estimate: Estimate
    #: The sites that the dither must leave alone, or None if this step has no dither.
    sites: set[Site] | None


class Guidance(NamedTuple):
    """The guide's part in one step."""

    model: nn.Module
    members: TrainedParameters
    generators: list[Generator]
    names: dict[nn.Module, str]
    #: The optimizer's arguments.
    guided: bool | None
    head: str | None
    probes: int

    def first_pass(self, run: LayerwiseRun) -> tuple[Recorder, Listener | None]:
        guide = run.guide
        is_current = guide.searched == self._signature()
        if self._obstacle() is None:
            if is_current and guide.structure is not None:
                return self._tracing(guide, guide.structure)
            if not is_current or run.steps >= guide.next_search:
                return self._recorder({Cut.TRAINED}), Discovery(self.members.by_id)
        return self._recorder({Cut.TRAINED}), None

    def observer(self, listener: Listener) -> Observer:
        return partial(ProjectionWatch.of, listener, self.names)

    def estimate(self, run: LayerwiseRun, passes: Passes, listener: Listener | None) -> Guided:
        if listener is None:
            if self.guided and (obstacle := self._obstacle()):
                raise ValueError(f"guided=True, but there is no guide: {obstacle}.")
            return Guided(Estimate(run, []), set())
        run = replace(run, guide=run.guide._replace(searched=self._signature()))
        try:
            if isinstance(listener, Discovery):
                run, listener = self._found(run, passes, listener)
            structure = run.guide.structure
            assert isinstance(listener, Trace) and structure is not None
            replays = Replays(passes, listener, structure.tail[-1], self.names, not run.guide.steps)
            estimate = estimate_by_guide(run, structure, self.members, passes, listener, replays)
        except Unguided as failure:
            return Guided(self._given_up(run, failure), set())
        if not self._is_dither_due(run, passes):
            return Guided(estimate, None)
        return Guided(estimate, self._guided_sites(estimate.run.guide, listener, passes))

    def _is_dither_due(self, run: LayerwiseRun, passes: Passes) -> bool:
        slopes = sum(passes.ranks.gather(passes.batch.examples)) * (self.probes - 1)
        return not run.guide.steps % _DITHER_PERIOD or is_needed_always(run.sites, slopes)

    def _obstacle(self) -> str | None:
        if self.guided is False:
            return "guided=False"
        if self.members.is_sampling:
            return "a finite kappa samples a law that the guide would change"
        if len({member.rule.maximize for member in self.members}) > 1:
            return "some groups maximize and some do not"
        if any(map(is_sharded, self.model.parameters())):
            return "the model's weights are sharded"
        return None

    def _signature(self) -> int:
        positions = [member.position for member in self.members]
        return zlib.crc32(repr((positions, self.head)).encode())

    def _recorder(self, cuts: set[Cut]) -> Recorder:
        return Recorder(self.members.by_id, cuts, self.generators)

    def _tracing(self, guide: Guide, structure: Structure) -> tuple[Recorder, Trace]:
        recorder, shares = self._recorder(set(Cut)), guide.shares
        watched = watched_writers(structure, shares)
        moved = moved_keys(structure, used_writers(structure, shares) or watched)
        size = sum(parameter.nbytes for parameter in self.model.parameters())
        return recorder, Trace(structure, moved, moved_keys(structure, watched), recorder, size)

    def _found(
        self, run: LayerwiseRun, passes: Passes, discovery: Discovery
    ) -> tuple[LayerwiseRun, Trace]:
        """The first pass did not know what to keep, so it is made again."""
        found: Structure | tuple[str, bool]
        try:
            found = discovery.structure(self.head)
        except Unguided as failure:
            found = str(failure), failure.is_worth_a_warning
        if len(set(passes.ranks.gather(found))) > 1:
            raise Unguided("the ranks run different layers")
        if not isinstance(found, Structure):
            raise Unguided(*found)
        if passes.ranks.any(passes.caller.interception.saw_derivative):
            raise Unguided("the closure takes derivatives of the model", False)
        guide = run.guide
        if found != guide.structure:
            guide = Guide(found, searched=guide.searched, prefixes=guide.prefixes)
        recorder, trace = self._tracing(guide, found)
        passes.ranks.attempt(lambda: passes.caller.record_again(recorder, self.observer(trace)))
        return replace(run, guide=guide), trace

    def _given_up(self, run: LayerwiseRun, failure: Unguided) -> Estimate:
        may_wake = isinstance(failure, NoSignal) and run.steps < _STEPS_TO_WAKE
        if self.guided and not may_wake:
            raise ValueError(
                f"guided=True, but there is no guide: {failure}. Leave `guided` out to use the "
                "plain dither."
            ) from None
        old = run.guide
        # A search costs passes, so the wait doubles while no search finds a guide that works.
        next_search = 2 * run.steps - old.steps + 1
        guide = Guide(None, str(failure), next_search, old.searched, prefixes=old.prefixes)
        warning = (
            f"LayerwiseSLBA cannot use its guided step: {failure}. It uses the plain dither, which "
            "learns slowly what differs from token to token. Pass guided=False to choose that."
        )
        return Estimate(
            replace(run, guide=guide), [], (), (warning,) if failure.is_worth_a_warning else ()
        )

    def _guided_sites(self, guide: Guide, trace: Trace, passes: Passes) -> set[Site]:
        assert guide.structure is not None
        calls = trace.forwards[0].calls
        keys = {
            *moved_keys(guide.structure, used_writers(guide.structure, guide.shares)),
            *guide.structure.tail[1:],
        }
        positions = {
            member.position
            for key in keys & calls.keys()
            for move in moves_of(calls[key].projection, self.members)
            if (key, move.kind) in guide.moments
            for member in move.members
        }
        sites = {key.site for key in passes.survey.calls if key.site.kind != Kind.TABLE}
        own = {site for site in sites if self.members.leader(site).position in positions}
        return set().union(*passes.ranks.gather(own))
