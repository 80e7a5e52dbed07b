"""The saved form of a run: plain values and tensors, with each record's fields by name.

A field that a state lacks takes its default, and one that no record has any more is ignored. So a
rule can come or go without a new format.
"""

from collections.abc import Mapping
from dataclasses import fields, is_dataclass
from enum import Enum
from types import UnionType
from typing import Any, Union, get_args, get_origin, get_type_hints

from torch import Tensor

from torch_slba.layerwise.migrations import migrated
from torch_slba.layerwise.run import LayerwiseRun
from torch_slba.optimizers.checkpoint import pack_growing, unpack_growing
from torch_slba.optimizers.run import Counters

FORMAT_VERSION = 8


def to_record(run: LayerwiseRun) -> dict[str, Any]:
    """It holds copies of the tensors.

    `torch.distributed.checkpoint` loads an older state only into a record with that state's keys.
    """
    plain = _plain(run)
    return {each.name: plain.pop(each.name) for each in fields(Counters)} | {
        "landscape": plain["dither"].pop("statistics"),
        "orders": pack_growing(plain["dither"].pop("orders")),
        "hidden": pack_growing(plain["dither"].pop("hidden")),
        "sites": pack_growing(plain),
    }


def from_record(record: dict[str, Any]) -> LayerwiseRun:
    """The saved tensors are shared, since no step writes to a tensor of its state."""
    plain, orders, hidden = (unpack_growing(record[key]) for key in ("sites", "orders", "hidden"))
    if record["format_version"] < FORMAT_VERSION:
        plain, orders = migrated(plain, orders, record["format_version"])
    plain["dither"] |= {"statistics": record["landscape"], "orders": orders, "hidden": hidden}
    return _built(LayerwiseRun, plain | {each.name: record[each.name] for each in fields(Counters)})


def _plain(value: Any) -> Any:
    if is_dataclass(value) or hasattr(value, "_fields"):
        named = value._asdict() if isinstance(value, tuple) else vars(value)  # type: ignore[attr-defined]
        return {name: _plain(each) for name, each in named.items()}
    if isinstance(value, Mapping | tuple):
        return tuple(map(_plain, value.items() if isinstance(value, Mapping) else value))
    if isinstance(value, Tensor):
        return value.clone()
    return value.value if isinstance(value, Enum) else value


def _built(hint: Any, saved: Any) -> Any:
    kind, parts = get_origin(hint) or hint, get_args(hint)
    if saved is None or kind is Tensor:
        return saved
    if kind in (Union, UnionType):
        return _built(parts[0], saved)
    if kind in (Mapping, dict):
        return {_built(parts[0], key): _built(parts[1], value) for key, value in saved}
    if kind is tuple:
        hints = [parts[0]] * len(saved) if parts[-1] is ... else parts
        return tuple(_built(*pair) for pair in zip(hints, saved, strict=True))
    if is_dataclass(kind) or hasattr(kind, "_fields"):
        known = get_type_hints(kind)
        return kind(**{name: _built(known[name], saved[name]) for name in known if name in saved})
    return kind(saved) if isinstance(kind, type) and issubclass(kind, Enum) else saved
