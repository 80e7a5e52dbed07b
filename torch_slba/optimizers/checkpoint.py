"""The saved form of an optimizer: plain values and tensors, for `torch.load(weights_only=True)`.

It keeps to torch's two keys, which is all that some checkpointing tools carry over. The run's
record travels in the first parameter group, under "run". `torch.distributed.checkpoint` asks for
more: a saved group has the keys of the live one, and each parameter's state has a tensor and no
tuple.
"""

import json
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_slba.optimizers.settings import COMMON_DEFAULTS

#: Each parameter's state.
Entries = dict[Tensor, dict[str, Any]]

#: Functions belong to the program, so the optimizer that loads a state keeps its own.
UNSAVED_KEYS = ("frame", "drift")


def reserve_record(groups: list[dict[str, Any]]) -> None:
    """Give the live groups the key under which the record is saved."""
    groups[0]["run"] = None


def pack(
    state_dict: dict[str, Any],
    groups: list[dict[str, Any]],
    version: int,
    settings: dict[str, Any],
    record: dict[str, Any],
) -> None:
    """Add the run to torch's own packing, and cut its ties to the live optimizer."""
    state = state_dict["state"] = {
        key: _copied(entry) for key, entry in state_dict["state"].items()
    }
    for saved, group in zip(state_dict["param_groups"], groups, strict=True):
        saved.update({key: None for key in UNSAVED_KEYS if key in saved})
        saved.update(_copied(saved))
        for index, parameter in zip(saved["params"], group["params"], strict=True):
            device = "cpu" if parameter.is_meta else parameter.device
            shape = torch.tensor(parameter.shape, dtype=torch.int64, device=device)
            state.setdefault(index, {})["shape"] = shape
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
        # An older state lacks these.
        saved.update(
            {key: group[key] for key in COMMON_DEFAULTS if key in group and key not in saved}
        )
    reserve_record(saved_groups)
    return record, saved_groups, entries


def pack_growing(value: Any) -> dict[str, Any]:
    """Nested tuples and dictionaries that gain entries during a run, in a form with fixed keys.

    `torch.distributed.checkpoint` loads into the state of a new optimizer. Of what that state
    lacks, it carries over only tensors with an axis. So all else goes into one string of JSON.
    """
    tensors: list[Tensor] = []

    def refer_to(leaf: Any) -> Any:
        if isinstance(leaf, np.generic):
            return leaf.item()
        tensors.append(leaf.flatten())
        return {"tensor": len(tensors) - 1, "shape": leaf.shape}

    return {"json": json.dumps(value, default=refer_to), "tensors": tuple(tensors)}


def unpack_growing(packed: dict[str, Any]) -> Any:
    """The reverse of ``pack_growing``. Every sequence comes back as a tuple."""

    def rebuild(value: Any) -> Any:
        if isinstance(value, list):
            return tuple(map(rebuild, value))
        if not isinstance(value, dict):
            return value
        if value.keys() == {"tensor", "shape"}:
            return packed["tensors"][value["tensor"]].view(value["shape"])
        return {key: rebuild(entry) for key, entry in value.items()}

    return rebuild(json.loads(packed["json"]))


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


def _copied(entry: dict[str, Any]) -> dict[str, Any]:
    def copy(value: Any) -> Any:
        # A schedule computed with NumPy leaves scalars that `weights_only` refuses.
        if isinstance(value, np.generic):
            return value.item()
        return value.detach().clone() if isinstance(value, Tensor) else value

    return {key: copy(value) for key, value in entry.items()}


def _check_format(record: dict[str, Any], version: int, settings: dict[str, Any]) -> None:
    # Each optimizer counts its own versions.
    is_ours = record["settings"]["optimizer"] == settings["optimizer"]
    if is_ours and record["format_version"] > version:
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
            sizes = entry.get("shape", parameter.shape) if master is None else master.shape
            shape = tuple(sizes.tolist() if isinstance(sizes, Tensor) else sizes)
            if shape != parameter.shape:
                raise ValueError(
                    f"Parameter {index} has shape {shape} in the state, but "
                    f"{tuple(parameter.shape)} here. {cure}"
                )
            entries[parameter] = entry
    return entries
