"""Telling the user of the parameters that no layer accounts for, since they learn slowly."""

from collections.abc import Mapping

from torch import nn

from torch_slba.layerwise.contracts.parameters import TrainedParameters
from torch_slba.layerwise.contracts.runner import Survey

# The batch's mean loss is enough for this many entries, as in a few scalars or a class token.
_FEW_ENTRIES = 1024
# Nor do they hold training back if they are less than this share of all that is trained.
_SMALL_SHARE = 0.1
_NAMES_SHOWN = 3


def slow_parameters(
    model: nn.Module, members: TrainedParameters, survey: Survey, hidden: Mapping[int, bool]
) -> list[str]:
    """A warning, if one is due. ``hidden`` flags the parameters that are used out of sight."""
    positions = {*survey.direct, *(position for position in hidden if hidden[position])}
    in_layers = {position for site in survey.sizes for position in site.positions}
    positions = positions | in_layers if survey.takes_derivative else positions - in_layers
    slow = [member.parameter for member in members if member.position in positions]
    entries, total = (sum(p.numel() for p in ps) for ps in (slow, (m.parameter for m in members)))
    if entries <= max(_FEW_ENTRIES, _SMALL_SHARE * total):
        return []
    names = {id(parameter): name for name, parameter in model.named_parameters()}
    largest = sorted(slow, key=lambda parameter: -parameter.numel())[:_NAMES_SHOWN]
    shown = ", ".join(names.get(id(p), f"a tensor of shape {tuple(p.shape)}") for p in largest)
    return [
        f"LayerwiseSLBA sees no layer that uses {shown}{' and others' * (len(slow) > len(largest))}"
        f", which hold {entries / total:.0%} of the trained entries. They learn from the batch's "
        "mean loss alone, which is far slower. Freeze them, and train linear layers, convolutions, "
        "or adapters on those."
    ]
