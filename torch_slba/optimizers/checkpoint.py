"""The saved form of an optimizer: plain values and tensors, for `torch.load(weights_only=True)`.

It keeps to torch's two keys, which is all that some checkpointing tools carry over. The run's
record travels in the first parameter group, under "run".
"""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
from torch import Tensor

#: Each parameter's state.
Entries = dict[Tensor, dict[str, Any]]

#: Functions belong to the program, so the optimizer that loads a state keeps its own.
UNSAVED_KEYS = ("frame", "drift")


def pack(
    state_dict: dict[str, Any], version: int, settings: dict[str, Any], record: dict[str, Any]
) -> None:
    """Add the run to torch's own packing, and cut its ties to the live optimizer."""
    state_dict["state"] = {
        index: {
            key: value.clone() if isinstance(value, Tensor) else value
            for key, value in entry.items()
        }
        for index, entry in state_dict["state"].items()
    }
    for group in state_dict["param_groups"]:
        for key in UNSAVED_KEYS:
            group.pop(key, None)
        # A schedule computed with NumPy leaves scalars that `weights_only` refuses.
        group.update({k: v.item() for k, v in group.items() if isinstance(v, np.generic)})
    state_dict["param_groups"][0]["run"] = {
        "format_version": version,
        "settings": settings,
        **record,
    }


def unpack(
    state_dict: dict[str, Any], groups: list[dict[str, Any]], version: int, settings: dict[str, Any]
) -> tuple[dict[str, Any], list[dict[str, Any]], Entries]:
    """The saved record, groups and entries. It raises if they do not fit the live ones."""
    saved_groups = [dict(group) for group in state_dict["param_groups"]]
    record = saved_groups[0].pop("run")
    _check_format(record, version, settings)
    entries = _match_entries(state_dict["state"], saved_groups, groups)
    for saved, group in zip(saved_groups, groups, strict=True):
        saved.update({key: group[key] for key in UNSAVED_KEYS if key in group})
    return record, saved_groups, entries


@contextmanager
def refusing_partial(optimizer: str) -> Iterator[None]:
    """Explain a saved state in which something is missing."""
    try:
        yield
    except (KeyError, IndexError, TypeError) as error:
        raise ValueError(
            f"This is not the whole state of an {optimizer} ({error!r}). Load what its "
            "`state_dict()` returned, or start a new optimizer from the model's weights."
        ) from error


def _check_format(record: dict[str, Any], version: int, settings: dict[str, Any]) -> None:
    if record["format_version"] > version:
        raise ValueError(
            f"The state has format version {record['format_version']}, which is newer than "
            f"version {version} that this torch_slba reads. Upgrade torch_slba."
        )
    for name, value in settings.items():
        if record["settings"][name] != value:
            raise ValueError(
                f"The state was saved with {name}={record['settings'][name]!r}, but here "
                f"{name}={value!r}. Build the optimizer as it was built then."
            )


def _match_entries(
    state: dict[Any, dict[str, Any]], saved_groups: list[dict], groups: list[dict]
) -> Entries:
    saved_sizes, sizes = ([len(group["params"]) for group in g] for g in (saved_groups, groups))
    cure = "Build the optimizer on the same parameters, in the same groups and order."
    if saved_sizes != sizes:
        raise ValueError(
            f"The state has parameter groups of sizes {saved_sizes}, but here they are {sizes}. "
            + cure
        )
    entries = {}
    for saved, group in zip(saved_groups, groups, strict=True):
        for index, parameter in zip(saved["params"], group["params"], strict=True):
            entry = state.get(index, {})
            master = entry.get("master")
            shape = tuple(entry.get("shape", parameter.shape) if master is None else master.shape)
            if shape != parameter.shape:
                raise ValueError(
                    f"Parameter {index} has shape {shape} in the state, but "
                    f"{tuple(parameter.shape)} here. {cure}"
                )
            entries[parameter] = entry
    return entries
