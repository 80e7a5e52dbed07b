"""The table of how each parameter is trained, and why not in a better way."""

from collections import Counter
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

from torch import Tensor, nn

from torch_slba.layerwise.contracts.sites import Kind
from torch_slba.layerwise.monitoring.status import Status
from torch_slba.optimizers.settings import read_lr

GUIDED, LAYER, SLOW, UNTRAINED, UNKNOWN = "guided", "layer", "slow dither", "no", "not yet"
_HEADINGS = ("Parameter", "Shape", "Manifold", "Trained", "Signal", "Why", "Radius")


class Row(NamedTuple):
    name: str
    parameter: Tensor
    route: str
    signal: float | None = None
    reason: str = ""
    radius: float | None = None

    def cells(self) -> tuple[str, ...]:
        manifold = getattr(self.parameter, "manifold", None)
        return (
            f"`{self.name}`",
            "x".join(map(str, self.parameter.shape)) or "1",
            "Euclidean" if manifold is None else type(manifold).__name__,
            self.route,
            "" if self.signal is None else f"{self.signal:.2f}",
            self.reason,
            f"{self.radius:.2g}" if self.radius else "",
        )


def names_of(model: nn.Module, parameters: Sequence[Tensor]) -> dict[Tensor, str]:
    """The model's parameters in its own order, and then any others of the optimizer's."""
    names: dict[Tensor, str] = {parameter: name for name, parameter in model.named_parameters()}
    for position, parameter in enumerate(parameters):
        names.setdefault(parameter, f"parameter_{position}")
    return names


def summary_rows(
    model: nn.Module, groups: Sequence[dict[str, Any]], status: Status
) -> Iterator[Row]:
    signals = status.signals()
    in_layers = {p for site in status.dithered if site.kind != Kind.DIRECT for p in site.positions}
    direct = {site.weight for site in status.dithered if site.kind == Kind.DIRECT}
    parameters = [parameter for group in groups for parameter in group["params"]]
    positions = {parameter: position for position, parameter in [*enumerate(parameters)][::-1]}
    resting = {p for group in groups if not read_lr(group) for p in group["params"]}
    for parameter, name in names_of(model, parameters).items():
        radius = status.radii.get(positions.get(parameter, -1))
        if not parameter.requires_grad:
            yield Row(name, parameter, UNTRAINED, None, "requires_grad is False")
        elif (position := positions.get(parameter)) is None:
            yield Row(name, parameter, UNTRAINED, None, "the optimizer was not given it")
        elif position in status.guided:
            yield Row(name, parameter, GUIDED, signals.get(position))
        elif position in in_layers:
            is_mean_only = position in status.mean_only
            reason = "its rows follow no example, so it reads only the mean loss" * is_mean_only
            reason = reason or _why_unguided(name, status)
            yield Row(name, parameter, LAYER, signals.get(position), reason, radius)
        elif position in direct:
            reason = "no known kind of layer accounts for its use"
            yield Row(name, parameter, SLOW, None, reason, radius)
        elif status.hidden.get(position) is False:
            yield Row(name, parameter, UNTRAINED, None, "the loss does not depend on it")
        elif parameter in resting:
            yield Row(name, parameter, UNTRAINED, None, "its lr is 0")
        else:
            yield Row(name, parameter, UNKNOWN, None, "no step has moved it")


def _why_unguided(name: str, status: Status) -> str:
    if (structure := status.structure) is None:
        return ""
    if any(name.startswith(f"{writer.of}.") for writer in structure.writers):
        return "the error at the top of the stream does not fit it"
    return "it is no linear layer that writes to the stream"


def as_markdown(rows: Sequence[Row], status: Status) -> str:
    """Padded, so that it also reads well in a terminal."""
    entries: Counter[str] = Counter()
    for row in rows:
        entries[row.route] += row.parameter.numel()
    counts = "; ".join(
        f"{'not trained' if route == UNTRAINED else route}: {count:,}"
        for route, count in entries.items()
    )
    notes = [f"Entries after {status.steps:,} steps. {counts[:1].upper()}{counts[1:]}."]
    if status.steps and status.structure is None:
        reason = status.reason or "the settings rule it out, as guided=False or a finite kappa do"
        notes.append(f"There is no guided step: {reason}.")
    table = [_HEADINGS, *(row.cells() for row in rows)]
    widths = [max(map(len, column)) for column in zip(*table, strict=True)]
    table.insert(1, tuple("-" * width for width in widths))
    lines = (f"| {' | '.join(map(str.ljust, cells, widths))} |" for cells in table)
    return "\n".join([*notes, "", *lines])
