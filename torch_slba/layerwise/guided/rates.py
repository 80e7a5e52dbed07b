"""Probing the move, and learning its rates from the losses.

Over rotations, a trained head's last layer has a rate of its own, since at theirs a new head hardly
grows. Weights can do the head's work themselves, and learn more in the long run under a slow head.
"""

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import torch

from torch_slba.arrays import Array
from torch_slba.layerwise.caching.records import Cut
from torch_slba.layerwise.capture.layers import Kind
from torch_slba.layerwise.guided.layers import Layer, Name
from torch_slba.layerwise.guided.length import Length, Probed
from torch_slba.layerwise.guided.moves import LinearMove, RotationMove, Statistics
from torch_slba.layerwise.guided.probe import Trial, head_shift, try_moves
from torch_slba.layerwise.guided.replays import Changes, Replays
from torch_slba.layerwise.guided.state import Guide
from torch_slba.layerwise.guided.structure import Key, Structure
from torch_slba.layerwise.guided.tail import RADIUS, split_rows
from torch_slba.layerwise.guided.trace import Trace
from torch_slba.layerwise.pacing.check import USUAL_LR
from torch_slba.layerwise.probing.passes import Passes


def free_head(layers: Mapping[Name, Layer], head: Key, passes: Passes) -> Name | None:
    """The layer with a rate of its own. No replay would show the change of a tied embedding."""
    if not passes.ranks.any(any(isinstance(each.move, RotationMove) for each in layers.values())):
        return None
    tables = {key.site.weight for key in passes.survey.calls if key.site.kind == Kind.TABLE}
    for name, layer in layers.items():
        if name[0] == head and isinstance(layer.move, LinearMove):
            return None if layer.move.members[0].position in tables else name
    return None


class Prober(NamedTuple):
    """What the probes of one step share. All ranks learn the same lengths."""

    passes: Passes
    trace: Trace
    replays: Replays
    structure: Structure
    #: Those that move, with this rank's rows.
    layers: Mapping[Name, Layer]
    moments: Mapping[Name, Statistics]
    #: The factor on all moves of this step.
    damping: float
    #: The relative rounding that the run has measured, or 0.
    rounding: float

    def paced(
        self, guide: Guide, head: Name | None, first_rate: float
    ) -> tuple[Guide, dict[Name, float], list[Array]]:
        """The new lengths, each layer's rate at an lr of 1, and the losses of the whole passes."""
        length, head_length = guide.length, guide.head_length
        below = {name: layer for name, layer in self.layers.items() if name != head}
        probes: list[Array] = []
        if below and length.is_due(guide.steps):
            length, probes = self._probe_below(length, below, first_rate)
        steps = dict.fromkeys(self.layers, length.step(guide.steps))
        if head is not None and head in steps and length.trust:
            head_length = self._probe_head(head_length, head)
            # Both follow the same errors, so a doubt of the writers' slope is one of the head's.
            steps[head] = length.trust * head_length.step(guide.steps)
        rates = {name: self.damping * step / USUAL_LR for name, step in steps.items()}
        return guide._replace(length=length, head_length=head_length), rates, probes

    def _probe_below(
        self, length: Length, layers: Mapping[Name, Layer], first_rate: float
    ) -> tuple[Length, list[Array]]:
        rate = self._probe_rate(length, first_rate)
        reader, replays, centre = self.structure.tail[1], self.replays, self.passes.centre
        trial = replays.agreed(
            lambda: try_moves(
                layers, self.moments, self.damping * rate, reader, self.trace, replays
            )
        )
        ends = [centre + each.reshape(len(centre), -1).mean(1) for each in trial[:2]]
        return (length.updated(probed) if (probed := self._summed(trial, rate)) else length), ends

    def _probe_head(self, length: Length, name: Name) -> Length:
        """It takes two replays, and no pass."""
        head, trace, ranks = name[0], self.trace, self.passes.ranks
        change = head_shift(self.layers[name], self.moments[name], head, trace, ranks.count)
        change *= self.damping
        size = torch.stack([forward.sizes[head] for forward in trace.forwards]).mean()
        shift = sum(ranks.gather(float(change.abs().mean() / size))) / ranks.count
        if not 0 < shift < math.inf:
            return length
        rate = self._probe_rate(length, RADIUS / shift)

        def losses_at(factor: float) -> Array:
            changes = Changes(split_rows(trace, head, factor * change), runs_head=True)
            return self.replays.run(Cut.HEAD, changes, is_replay=True)

        trial = self.replays.agreed(lambda: Trial(losses_at(-rate), losses_at(rate), rate * shift))
        # With a probe in each step, the sign needs no trust in advance.
        return (
            length.updated(probed, trusted=0) if (probed := self._summed(trial, rate)) else length
        )

    def _probe_rate(self, length: Length, first_rate: float) -> float:
        if not length.probes:
            return first_rate
        passes = self.passes
        return length.probe_rate(max(*passes.ranks.gather(passes.survey.rounding), self.rounding))

    def _summed(self, trial: Trial, rate: float) -> Probed | None:
        """Over all ranks, or None if it shows nothing."""
        ranks, rule = self.passes.ranks, next(iter(self.layers.values())).move.members[0].rule
        forward, backward = (-trial.along, -trial.against) if rule.maximize else trial[:2]
        slopes = (backward - forward).reshape(len(self.passes.centre), -1).sum(1) / 2
        variance = len(slopes) * slopes.var(ddof=1) if len(slopes) > 1 else 0.0
        own = forward.sum(), backward.sum(), trial.shift / ranks.count, variance
        ahead, behind, shift, variance = np.sum(ranks.gather(own), 0).tolist()
        probed = Probed(rate, ahead, behind, shift, math.sqrt(variance))
        return probed if probed.shift > 0 and np.isfinite(probed).all() else None
