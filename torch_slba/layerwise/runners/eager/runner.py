"""The runner for a closure in torch. It calls it alike each time, and skips what it can."""

import sys
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from functools import partial

import numpy as np
from torch import Tensor, nn

from torch_slba.arrays import Array
from torch_slba.evaluation.interrupts import deferring_interrupt, interrupt_behind
from torch_slba.evaluation.losses import Closure, losses_of
from torch_slba.evaluation.ranks import Ranks
from torch_slba.evaluation.replay import Replay
from torch_slba.layerwise.contracts.parameters import TrainedParameters
from torch_slba.layerwise.contracts.runner import ReplayFailure, Request, Response, Survey
from torch_slba.layerwise.contracts.sites import Call
from torch_slba.layerwise.contracts.stream import Search, TracePlan, Unguided
from torch_slba.layerwise.runners.eager.cache import Cut, Server
from torch_slba.layerwise.runners.eager.calls import Modules
from torch_slba.layerwise.runners.eager.logits import Playback
from torch_slba.layerwise.runners.eager.recorder import Recorder
from torch_slba.layerwise.runners.eager.results import Results
from torch_slba.layerwise.runners.eager.shifter import SiteShifter, StreamShifter
from torch_slba.layerwise.runners.eager.stream_trace import TraceMaker, cut_layers
from torch_slba.layerwise.runners.eager.structure import Discovery
from torch_slba.layerwise.runners.eager.surveyor import Surveyor
from torch_slba.layerwise.runners.eager.tracer import Tracer
from torch_slba.layerwise.runners.eager.trust import Trust
from torch_slba.layerwise.runners.eager.uses import Uses
from torch_slba.optimizers.held import held_entries


class EagerRunner:
    """Serves one step, inside ``replay``."""

    def __init__(
        self,
        closure: Closure,
        model: nn.Module,
        members: TrainedParameters,
        replay: Replay,
        ranks: Ranks,
        trust: Trust,
    ) -> None:
        #: Calls of the closure that ran next to nothing of the model.
        self.replays = 0
        self._closure, self._model, self._members = partial(losses_of, closure), model, members
        self._replay, self._ranks, self._trust = replay, ranks, trust
        self._modules = Modules(model, members.by_id)
        self._uses = Uses(members, self._modules)
        self._results = Results(self._modules.holders, replay.random)
        self._originals: dict[int, Tensor] = {}

    def survey(self, stream: Search | TracePlan | None) -> Survey:
        members, plan = self._members, stream if isinstance(stream, TracePlan) else None
        cuts = set() if plan is None else {Cut.WRITERS, Cut.TOP, Cut.HEAD}
        cuts |= {Cut.TRAINED} if plan is None or plan.may_dither else set()
        whole = () if plan is None else self._modules.without(cut_layers(plan))
        recorder = Recorder(self._replay.random, members.by_id, cuts, whole)
        surveyor = Surveyor(plan is None or plan.may_dither)
        discovery = Discovery(members.by_id) if isinstance(stream, Search) else None
        self._maker: TraceMaker | None = None
        self._recording = recorder.recording
        if isinstance(stream, TracePlan):
            size = sum(parameter.nbytes for parameter in self._model.parameters())
            self._maker = TraceMaker(stream, members, recorder, size)
        uses = self._uses.begin_pass(surveyor, not self._replay.calls, has_sites=True)
        tracer = Tracer(self._modules, discovery or self._maker, recorder, uses)
        returned = self._ranks.attempt(lambda: self._call(tracer).detach().clone())
        self._survey = survey = surveyor.completed(returned, uses.written)
        survey.losses = _on_host(returned)
        first = next(iter(self._recording.arguments.values()), None) or []
        survey.arguments = [each for each in first if isinstance(each, Tensor)]
        survey.trace = None if self._maker is None else self._maker.trace
        if discovery is not None and isinstance(stream, Search):
            if isinstance(found := discovery.structures(stream.head), Unguided):
                survey.found = found
            else:
                survey.found, *survey.alternatives = found
        trained = [member.position for member in members]
        self._trust.review(recorder, cuts & {Cut.TRAINED, Cut.WRITERS}, trained)
        return survey

    def run(self, request: Request) -> Response:
        if request.results is not None:
            self.replays += 1
            serve = partial(self._results.serve, self._closure, request.results)
            return Response(self._measure(request, serve), {})
        cut = self._cut_for(request)
        if cut in (Cut.TOP, Cut.HEAD):
            # These only measure the guide's guess, which whole passes then judge.
            self.replays += cut == Cut.HEAD or not request.runs_head
            return self._respond(request, cut, skips=True)
        is_sound = self._trust.is_sound(cut)
        response = self._respond(request, cut, skips=bool(is_sound))
        if is_sound is None and request.is_whole:
            self._judge_cache(request, cut, response.losses)
        return response

    def matrix(self, call: Call[str]) -> Tensor:
        assert self._maker is not None
        return self._maker.matrix(call)

    def held_entries(self) -> dict[Tensor, Tensor]:
        modules, lookups = self._replay.modules, self._replay.lookups
        bags: dict[nn.Module, list] = {
            module: rows for module, rows in lookups.items() if isinstance(module, nn.EmbeddingBag)
        }
        constant, idle = held_entries(list(self._members), modules, bags, self._ranks)
        return constant | {table: rows | constant.get(table, False) for table, rows in idle.items()}

    def _cut_for(self, request: Request) -> Cut:
        """The last point before which the request changes nothing, and reads nothing."""
        ignores_stream = request.runs_head and not request.offsets and not request.previews
        if self._maker is None or ignores_stream:
            return Cut.TRAINED
        tail = self._maker.plan.structure.tail
        shifted = {call._replace(forward=0) for call in request.offsets}
        read = {call._replace(forward=0) for call in (*request.previews, *request.watched)}
        if shifted | read <= {tail[-1]}:
            return Cut.HEAD
        return Cut.TOP if shifted <= {*tail} and read <= {*tail[1:]} else Cut.WRITERS

    def _judge_cache(self, request: Request, cut: Cut, whole: Array) -> None:
        centre, ranks = self._survey.losses, self._ranks
        if ranks.any(not np.isfinite(whole).all()) or not ranks.any(bool((whole != centre).any())):
            return
        again = request._replace(watched={}, readouts=None, is_tentative=True)
        try:
            served = self._respond(again, cut, skips=True).losses
        except ReplayFailure:
            served = None
        self._trust.judge(cut, centre, whole, served)

    def _respond(self, request: Request, cut: Cut, skips: bool) -> Response:
        server = Server(self._recording, self._replay.random, cut) if skips else None
        shifter = SiteShifter(request, self._members)
        if cut == Cut.TRAINED:
            uses = self._uses.begin_pass(shifter, False, not self._survey.takes_derivative)
            tracer = Tracer(self._modules, None, server, uses)
        else:
            tracer = Tracer(self._modules, self._stream_shifter(request), server)
        kept: dict[Call[str], Tensor] = {}
        keep = partial(self._results.keep, self._closure, kept)
        closure = keep if request.keeps_results else self._closure
        losses = self._measure(request, partial(tracer.run, closure))
        return Response(losses, {} if shifter.readouts is None else shifter.readouts.found(), kept)

    def _measure(self, request: Request, function: Callable[[], Tensor]) -> Array:
        def measure() -> Array | ReplayFailure:
            handled = sys.exception()
            try:
                with self._swapped(request.weights):
                    return self._checked(self._replay.call(function))
            except Exception as error:
                if not request.is_tentative or interrupt_behind(error, handled):
                    raise
                return ReplayFailure(f"the closure raised {error!r} in a replay")

        losses = self._ranks.attempt(measure)
        if isinstance(losses, ReplayFailure):
            raise losses
        return losses

    def _stream_shifter(self, request: Request) -> StreamShifter:
        maker = self._maker
        assert maker is not None
        if request.runs_head or request.readings is None:
            return StreamShifter(request, {} if request.runs_head else maker.heads, None)
        playback = Playback(maker.tape, request.readings)
        return StreamShifter(request, maker.heads | maker.foreign_heads, playback)

    def _call(self, tracer: Tracer) -> Tensor:
        return self._replay.call(partial(tracer.run, self._closure))

    def _checked(self, losses: Tensor) -> Array:
        if losses.shape != self._survey.losses.shape:
            raise ValueError(
                f"The closure returned losses of shape {self._survey.losses.shape} and then of "
                f"shape {tuple(losses.shape)} within one step. Draw the batch outside the closure, "
                "and give an ignored example or token a loss of 0 instead of dropping it."
            )
        return _on_host(losses)

    @contextmanager
    def _swapped(self, weights: Mapping[int, Tensor]) -> Iterator[None]:
        """Give parameters other values for a while. Their own memory is not written."""
        self._originals = {position: self._members[position].parameter.data for position in weights}
        try:
            for position, values in weights.items():
                self._members[position].parameter.data = values
            yield
        finally:
            self.restore_weights()

    def restore_weights(self) -> None:
        """Call it after any exception too, since Ctrl-C may strike before a `finally`."""
        if self._originals:
            with deferring_interrupt():
                for position, original in self._originals.items():
                    self._members[position].parameter.data = original
                self._originals = {}


def _on_host(losses: Tensor) -> Array:
    return losses.detach().to("cpu", copy=True).double().numpy()
