"""Terms that belong to no example, such as a diversity term or a contrastive loss's negatives.

An example's dither then changes the other examples' losses too, and its equation must read their
sum. That would be drowned by their own dithers. So each group of examples is dithered alone, and
what the others' losses do is added to the group's own.
"""

from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from enum import StrEnum
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_slba.arrays import Array, Mask
from torch_slba.layerwise.contracts.runner import ReplayFailure, Request
from torch_slba.layerwise.contracts.sites import Call
from torch_slba.layerwise.layout.passes import Passes
from torch_slba.layerwise.layout.rows import Plan

Results = Mapping[Call[str], Tensor]
#: Gives the losses' changes at the loop's vertex of this number, with a dither of these examples.
Respond = Callable[[int, Mask], Array]


class CouplingRule(NamedTuple):
    """Without: `batch_terms`."""

    #: The groups, if replays serve them. A group's examples add noise to each other's slopes.
    groups: int = 32
    #: Whole passes are spent on a term that changes the sum by this share of what the rest does.
    least_share: float = 0.03


RULE = CouplingRule()


class Coupling(StrEnum):
    """Where such a term is computed. The values are saved."""

    #: There is none, or the examples only share a norm's statistics or a rounding's scale.
    NONE = "none"
    #: From what the model returns, so that replays of the loss alone measure it.
    LOSS = "loss"
    #: From something inside, as a router's balance is. It takes whole passes.
    MODEL = "model"


def find_leaks(run: Respond, passes: Passes) -> list[tuple[Mask, Array]]:
    """Each half of the batch, with the changes under its dither. Empty if only its own change."""
    halves = _groups(2, passes)
    found = [(half, run(vertex, half)) for vertex, half in enumerate(halves) if len(halves) > 1]
    return found * passes.ranks.any(any(changes[~half].any() for half, changes in found))


def find_coupling(
    leaks: list[tuple[Mask, Array]], replay: Respond | None, passes: Passes
) -> Coupling:
    def leaks_in_replay(replay: Respond) -> bool:
        found = [replay(vertex, half)[~half].any() for vertex, (half, _) in enumerate(leaks)]
        return any(found)

    with suppress(ReplayFailure):
        if replay and passes.ranks.any(leaks_in_replay(replay)):
            return Coupling.LOSS
    own = spilled = 0.0
    is_shared = not passes.survey.is_coupled
    for half, changes in leaks:
        others = changes[~half]
        own, spilled = own + np.square(changes[half]).sum(), spilled + others.sum() ** 2
        # A term that is added to all losses moves them one way, and a rounding does not.
        is_shared &= len(others) > 1 and bool((others >= 0).all() or (others <= 0).all())
    is_found = is_shared and spilled > RULE.least_share**2 * own
    return Coupling.MODEL if passes.ranks.any(bool(is_found)) else Coupling.NONE


def spills(respond: Respond, coupling: Coupling, probes: int, passes: Passes) -> Array:
    """What each example's dither adds to the others' summed losses, shaped (probes, examples)."""
    examples = passes.batch.examples
    found = np.zeros((probes, examples))
    for group in _groups(RULE.groups if coupling == Coupling.LOSS else 2, passes):
        # The other members of a group are taken to feel an example as the rest do.
        factor = (examples - 1) / max(examples - group.sum(), 1)
        for vertex in range(probes):
            found[vertex, group] = factor * respond(vertex, group)[~group].sum()
    # Each member would count the whole group's curvature, which the loop has measured already.
    return np.nan_to_num(found - found.mean(0), posinf=0, neginf=0)


def replayer(
    centre: Results, dithered: Sequence[Results], plan: Plan, passes: Passes
) -> Respond | None:
    """None unless each pass on each rank gave results of the same shapes."""
    shapes = {call: value.shape for call, value in centre.items()}
    is_alike = all({call: x.shape for call, x in each.items()} == shapes for each in dithered)
    if passes.ranks.any(not (centre and is_alike)):
        return None
    owners = {call: _owners(call, value, plan, passes) for call, value in centre.items()}

    def respond(vertex: int, group: Mask) -> Array:
        flags, mixed = torch.from_numpy(group), dict(centre)
        for call, value in centre.items():
            if (rows := owners[call]) is not None:
                chosen = flags.to(rows.device)[rows].view(-1, *(value.ndim - 1) * [1])
                mixed[call] = dithered[vertex][call].where(chosen, value)
        return passes.run(Request(results=mixed, is_tentative=True)) - passes.centre

    return respond


def _owners(call: Call[str], value: Tensor, plan: Plan, passes: Passes) -> Tensor | None:
    """The example of each of a result's rows."""
    span, rows = passes.batch.span(call.forward), value.shape[:1]
    if rows == (len(span),):
        return torch.arange(span.start, span.stop, device=value.device)
    alike = (
        own for c, own in plan.items() if c.forward == call.forward and own.chains.shape == rows
    )
    chains = next((own.chains for own in alike), None)
    return None if chains is None else chains.clamp_max(span.stop - 1).to(value.device)


def _groups(most: int, passes: Passes) -> list[Mask]:
    """All ranks have equally many."""
    count = min(most, *passes.ranks.gather(passes.batch.examples))
    return [np.arange(passes.batch.examples) % count == group for group in range(count)]
