"""Lets an optimizer load that was pickled whole by 0.2 or 0.3, with its run as objects."""

import sys
from types import ModuleType, SimpleNamespace
from typing import Any

from torch_slba.optimizers.checkpoint import pack_growing


class _Fields(tuple):
    """Stands in for each of the named tuples."""

    def __new__(cls, *values: Any) -> "_Fields":
        return super().__new__(cls, values)


_GONE: dict[str, dict[str, type]] = {
    "layers": {"Kind": str},
    "sites": {"Site": _Fields},
    "feedback": {"Jacobian": _Fields},
    "row_search": {"CallKind": _Fields},
    "rows": {"Order": _Fields},
    "progress": {"Progress": _Fields},
    "step_length": {"Landscape": SimpleNamespace},
    "state": {"LayerwiseRun": SimpleNamespace, "SiteState": _Fields, "Scale": _Fields},
}

for _name, _classes in _GONE.items():
    _module = ModuleType(f"{__package__}.{_name}")
    vars(_module).update(_classes)
    sys.modules[_module.__name__] = _module


def as_record(run: SimpleNamespace) -> dict[str, Any]:
    """What `state_dict` would have saved of it, in format 2."""
    names = ("uses", "scale", "effect", "statistics", "jacobian")
    states = [dict(zip(names, own, strict=False), site=site) for site, own in run.sites.items()]
    learnt = vars(run).keys() & {"readout_width", "progress"}
    return vars(run) | {
        "format_version": 2,
        "landscape": vars(run.landscape),
        "sites": pack_growing({key: vars(run)[key] for key in learnt} | {"states": states}),
        "orders": pack_growing([(*kind, order) for kind, order in run.orders.items()]),
        "hidden": pack_growing([*run.hidden.items()]),
    }
