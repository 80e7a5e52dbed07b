"""Checking a call's inputs against those that the graph declares."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import onnx_ir as ir
import torch
from onnx_ir.tensor_adapters import to_torch_dtype
from torch import Tensor


def checked_inputs(graph: ir.Graph, args: Sequence[Any], kwargs: Mapping[str, Any]) -> dict:
    """By name, as tensors of the graph's types. Strings and sequences stay as they are."""
    declared = {str(value.name): value for value in graph.inputs if not value.is_initializer()}
    given = dict(zip(declared, args, strict=False)) | dict(kwargs)
    faults = [f"'{name}' is no input" for name in given if name not in declared]
    faults += [f"'{name}' is missing" for name in declared if given.get(name) is None]
    faults += ["there are too many arguments"] * (len(given) < len(args) + len(kwargs))
    if not faults:
        given = {name: _converted(given[name], value) for name, value in declared.items()}
        faults = [fault for name in given if (fault := _fault(given[name], declared[name]))]
    if faults:
        listed = (f"{name} ({v.dtype} of shape {v.shape})" for name, v in declared.items())
        raise ValueError(
            f"Wrong inputs for the ONNX graph: {'; '.join(faults)}. It takes {', '.join(listed)}."
        )
    return given


def _takes_numbers(value: ir.Value) -> bool:
    return isinstance(value.type, ir.TensorType) and value.dtype != ir.DataType.STRING


def _converted(given: Any, value: ir.Value) -> Any:
    if not _takes_numbers(value) or value.dtype is None:
        return given
    if not isinstance(given, Tensor):
        if (array := np.array(given, order="C")).dtype.kind not in "biuf":
            return given
        given = torch.from_numpy(array)
    dtype = to_torch_dtype(value.dtype)
    return given if given.is_floating_point() > dtype.is_floating_point else given.to(dtype)


def _fault(given: Any, value: ir.Value) -> str | None:
    if not _takes_numbers(value) or value.dtype is None:
        return None
    if not isinstance(given, Tensor):
        return f"'{value.name}' is a {type(given).__name__}, and no array of numbers"
    sizes = given.shape if value.shape is None else value.shape
    fits = len(sizes) == given.ndim and all(
        not isinstance(size, int) or size in (own, -1)
        for size, own in zip(sizes, given.shape, strict=True)
    )
    if fits and given.dtype == to_torch_dtype(value.dtype):
        return None
    return f"'{value.name}' is {given.dtype} of shape {list(given.shape)}"
