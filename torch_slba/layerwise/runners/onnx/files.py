"""Reading an ONNX file, and writing one whole or not at all."""

import itertools
import math
import os
import re
import shutil
import tempfile
import weakref
from collections.abc import Iterator
from contextlib import suppress
from functools import partial
from pathlib import Path

import numpy as np
import onnx
import onnx_ir as ir
from google.protobuf.message import DecodeError
from onnx_ir.passes.common import InlinePass

from torch_slba.layerwise.runners.onnx.storage import Arrays
from torch_slba.safe_writing import replacing_file, scratch_folder

_DESCRIBED = "described"
#: A tensor with more entries is not kept in memory.
_LARGE = 2**16


def read_model(path: Path) -> ir.Model:
    if not path.is_file():
        folder = path if path.is_dir() else path.parent
        found = sorted(each.name for each in folder.glob("*.onnx"))
        raise FileNotFoundError(f"{path} is no file. The ONNX files in {folder} are: {found}.")
    model = _parsed(path)
    if model is None or not model.graph.outputs or not model.graph.opset_imports:
        raise ValueError(
            f"{path} is not an ONNX model, or is cut short. Download it again, or export the "
            "model with torch.onnx.export."
        )
    for value, tensor in _external_tensors(model):
        if not os.path.isfile(tensor.path):
            raise FileNotFoundError(
                f"{path} keeps its weights in {tensor.path}, which is missing. Copy or download "
                "that file too."
            )
        # In a hub's cache both files are links into one other folder, as ONNX Runtime allows.
        if (
            path.is_symlink()
            and (real := Path(tensor.path).resolve()).parent == path.resolve().parent
        ):
            where = real.name, tensor.offset, tensor.length, tensor.dtype
            value.const_value = ir.ExternalTensor(
                *where, shape=tensor.shape, name=str(value.name), base_dir=real.parent
            )
    if model.functions:
        InlinePass()(model)
    model.graph.sort()
    return model


def with_constants(model: ir.Model, arrays: Arrays) -> ir.Model:
    """A copy, which shares all other tensors."""
    copy = model.clone()
    copy.ir_version = max(model.ir_version, 4)
    values = ir.convenience.create_value_mapping(copy.graph, include_subgraphs=False)
    for old, array in arrays.items():
        value = values[str(old.name)]
        value.const_value = ir.tensor(array, name=value.name)
        if (node := value.producer()) is not None:
            node.attributes.clear()
            node.attributes["value"] = ir.AttrTensor("value", value.const_value)
    return copy


def write_model(model: ir.Model, arrays: Arrays, path: Path) -> None:
    """With ``arrays`` in place of those constants. External data stays external."""
    copy = with_constants(model, arrays)
    for name in copy.graph.initializers.keys() - model.meta[_DESCRIBED]:
        if not (value := copy.graph.initializers[name]).is_graph_output():
            # The library would add a description of each, and so enlarge the file.
            value.type = value.shape = None
    path, sources = path.resolve(), _data_files(model)
    older = _data_files(_parsed(path)) if sources and path.is_file() else set()
    # Two files cannot be replaced at once. So the data gets a name that no older model uses.
    names = (f"{path.name}{f'.{n}' * (n > 0)}.data" for n in itertools.count())
    data = next(name for name in names if not path.with_name(name).exists()) if sources else None
    path.parent.mkdir(parents=True, exist_ok=True)
    with replacing_file(path) as draft, scratch_folder(path.parent) as folder:
        ir.save(copy, folder / "model", "protobuf", data, size_threshold_bytes=1024)
        shutil.copyfile(folder / "model", draft)
        if data is not None and (folder / data).exists():
            with replacing_file(path.with_name(data)) as data_draft:
                (folder / data).replace(data_draft)
    for file in older - sources:
        is_ours = re.fullmatch(rf"{re.escape(path.name)}(\.\d+)?\.data", file.name)
        if is_ours and file == path.with_name(file.name) and file.name != data:
            with suppress(OSError):
                file.unlink()


def _parsed(path: Path) -> ir.Model | None:
    try:
        proto = onnx.load(path, "protobuf", load_external_data=False)
        moved = _move_to_disk(proto.graph)
        # A message keeps all the memory that it has ever used.
        proto = onnx.ModelProto.FromString(proto.SerializeToString())
        model = ir.serde.deserialize_model(proto)
    except (DecodeError, ir.serde.SerdeError):
        return None
    for name, tensor in moved.items():
        model.graph.initializers[name].const_value = tensor
    ir.external_data.set_base_dir(model.graph, path.absolute().parent)
    model.meta[_DESCRIBED] = {each.name for each in (*proto.graph.value_info, *proto.graph.input)}
    return model


def _move_to_disk(graph: onnx.GraphProto) -> dict[str, ir.LazyTensor]:
    """The sessions hold the weights already, and the user's file may change before the save."""
    file, moved = tempfile.TemporaryFile(), {}  # noqa: SIM115

    def read(start: int, dtype: ir.DataType, shape: tuple[int, ...]) -> ir.Tensor:
        return ir.Tensor(np.memmap(file, dtype.numpy(), "r", start, shape).view(np.ndarray), dtype)

    weakref.finalize(read, file.close)
    for tensor in graph.initializer:
        dtype, shape = ir.DataType(tensor.data_type), tuple(tensor.dims)
        if tensor.HasField("raw_data") and math.prod(shape) > _LARGE and dtype.bitwidth >= 8:
            reader = partial(read, file.tell(), dtype, shape)
            moved[tensor.name] = ir.LazyTensor(reader, dtype, ir.Shape(shape), name=tensor.name)
            file.write(tensor.raw_data)
            tensor.ClearField("raw_data")
    file.flush()
    return moved


def _external_tensors(model: ir.Model) -> Iterator[tuple[ir.Value, ir.ExternalTensor]]:
    values = (value for graph in model.graphs() for value in graph.initializers.values())
    return ((v, v.const_value) for v in values if isinstance(v.const_value, ir.ExternalTensor))


def _data_files(model: ir.Model | None) -> set[Path]:
    return {Path(each.path).resolve() for _, each in _external_tensors(model)} if model else set()
