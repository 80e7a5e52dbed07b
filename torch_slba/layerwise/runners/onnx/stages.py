"""Cutting a graph into stages, each with a session of its own.

A step shifts and watches the values between stages, and skips the stages that a pass cannot change.
"""

import re
import tempfile
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import onnx_ir as ir
import onnxruntime
import torch
from onnxruntime.capi import onnxruntime_pybind11_state as errors
from torch import Tensor

from torch_slba.layerwise.runners.onnx.products import Product
from torch_slba.layerwise.runners.onnx.storage import Stored

# Idle threads of one session must not spin while the next one works.
_STOPS_SPINNING = "session.force_spinning_stop"


class Runtime(NamedTuple):
    """The user's choices for ONNX Runtime."""

    providers: Sequence[Any] | None
    options: onnxruntime.SessionOptions | None

    def session(self, model: ir.Model) -> onnxruntime.InferenceSession:
        # A session keeps the bytes that it is given, and those may not exceed 2 GB.
        with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:
            path = Path(folder, "stage.onnx")
            ir.save(model, path, external_data="stage.data", size_threshold_bytes=2**16)
            with self._options() as options:
                providers = self.providers or ["CPUExecutionProvider"]
                try:
                    return onnxruntime.InferenceSession(path, options, providers)
                except (errors.InvalidGraph, errors.Fail, errors.NotImplemented) as error:
                    raise ValueError(
                        "ONNX Runtime refuses a part of the graph. Check that it opens the file "
                        f"itself, and if not, export that again. It says: {error}"
                    ) from None

    @contextmanager
    def _options(self) -> Iterator[onnxruntime.SessionOptions]:
        """With an arena each, the stages together would hold all activations at once."""
        if (options := self.options) is None:
            options = onnxruntime.SessionOptions()
            options.intra_op_num_threads = torch.get_num_threads()
        options.add_session_config_entry(_STOPS_SPINNING, "1")
        had_arena, options.enable_cpu_mem_arena = options.enable_cpu_mem_arena, False
        try:
            yield options
        finally:
            options.enable_cpu_mem_arena = had_arena


class Stage(NamedTuple):
    session: onnxruntime.InferenceSession
    inputs: list[str]
    outputs: list[str]
    #: The trained constants that it reads, which are inputs of its session too.
    trained: list[Stored]
    #: If the stage is a product and nothing else.
    product: Product | None

    def run(self, inputs: Sequence[Any], weights: Sequence[Tensor]) -> list[Any]:
        feed = {
            name: each.detach().cpu().contiguous().numpy() if isinstance(each, Tensor) else each
            for name, each in zip(self.inputs, inputs, strict=True)
        }
        for stored, weight in zip(self.trained, weights, strict=True):
            feed |= {str(value.name): array for value, array in stored.rounded(weight).items()}
        # Strings and sequences stay as they are.
        return [
            torch.from_numpy(each) if getattr(each, "dtype", object) != object else each  # noqa: E721
            for each in self.session.run(self.outputs, feed)
        ]


def cut(
    model: ir.Model, products: Sequence[Product], trained: Sequence[Stored], runtime: Runtime
) -> list[Stage]:
    """Each product is a stage, after one that makes its input. With none, the graph is one."""
    graph, fed = model.graph, {value: stored for stored in trained for value in stored.written}
    known = {value for value in graph.inputs if not value.is_initializer()}
    order, parts = {node: index for index, node in enumerate(graph)}, []

    def add_part(wanted: Sequence[ir.Value], product: Product | None = None) -> None:
        given = known if product is None else {product.input}
        nodes, sources = _ancestors(wanted, given | fed.keys())
        parts.append((sorted(nodes, key=order.__getitem__), sources, wanted, product))
        made = (value for node in nodes if not product for value in node.outputs)
        known.update(wanted, (value for value in made if not _is_made_again(value)))

    for each in products:
        if each.input not in known:
            add_part([each.input])
        add_part([each.output], each)
    # One stage for each output keeps apart the products that each came from.
    for outputs in [[each] for each in graph.outputs] if products else [list(graph.outputs)]:
        if not known.issuperset(outputs):
            add_part(outputs)

    needed = {*graph.outputs}.union(*(sources for _, sources, *_ in parts))
    stages: list[Stage] = []
    types: dict[str | None, Any] = {}
    for nodes, sources, wanted, product in parts:
        made = [
            v for node in nodes for v in node.outputs if v in needed & known and v.name not in types
        ]
        outputs = [*dict.fromkeys([*wanted, *([] if product else made)])]
        own = [stored for stored in trained if not sources.keys().isdisjoint(stored.written)]
        inputs = [each for each in sources if each not in fed and not each.is_initializer()]
        feeds = [value for stored in own for value in stored.written]
        constants = [each for each in sources if each not in fed and each.is_initializer()]
        part = _extracted(model, nodes, [*inputs, *feeds], outputs, constants, types)
        session = runtime.session(part)
        types |= {each.name: each for each in session.get_outputs()}
        reads, gives = ([str(each.name) for each in values] for values in (inputs, outputs))
        stages.append(Stage(session, reads, gives, own, product))
    return stages


def _ancestors(
    wanted: Iterable[ir.Value], given: set[ir.Value]
) -> tuple[set[ir.Node], dict[ir.Value, None]]:
    """The nodes that make the wanted values, and in a fixed order those that they start from."""
    nodes: set[ir.Node] = set()
    sources: dict[ir.Value, None] = {}
    pending = list(wanted)
    while pending:
        value = pending.pop()
        if value in given or (node := value.producer()) is None:
            sources[value] = None
        elif node not in nodes:
            nodes.add(node)
            # A branch or a loop reads outer values without listing them.
            inner = ir.traversal.RecursiveGraphIterator(ir.GraphView([], [], nodes=[node]))
            read = (each for reader in inner for each in reader.inputs if each is not None)
            pending += [each for each in read if each.graph is node.graph]
    return nodes, sources


def _is_made_again(value: ir.Value | None) -> bool:
    """In each stage that needs it, so that the runtime can fold it or fuse it into a kernel."""
    if value is None or (node := value.producer()) is None:
        return value is None or value.is_initializer()
    if node.op_type in ("Constant", "DequantizeLinear"):
        return True
    return node.op_type in _FOLDED and all(map(_is_made_again, node.inputs))


_FOLDED = frozenset({"Identity", "Transpose", "Cast", "Reshape", "Unsqueeze", "QuantizeLinear"})


def _extracted(
    model: ir.Model,
    nodes: list[ir.Node],
    inputs: list[ir.Value],
    outputs: list[ir.Value],
    constants: list[ir.Value],
    types: Mapping[str | None, Any],
) -> ir.Model:
    """``types`` holds what the runtime has inferred of the earlier stages' outputs."""
    opsets = model.graph.opset_imports
    view = ir.GraphView(inputs, outputs, nodes=nodes, initializers=constants, opset_imports=opsets)
    graph = view.clone()
    graph.name = model.graph.name or "stage"
    for old, new in zip(inputs, graph.inputs, strict=True):
        if (tensor := ir.convenience.get_const_tensor(old)) is not None:
            new.dtype, new.shape = tensor.dtype, ir.Shape(tensor.shape.numpy())
        elif (found := types.get(new.name)) is not None:
            # Exporters often leave the sizes of their example batch in the graph.
            sizes = [None if isinstance(size, int) else size for size in found.shape]
            sizes[-1:] = found.shape[-1:] if len(sizes) > 1 else sizes
            new.type, new.shape = _parsed(found.type), ir.Shape(sizes) if sizes else None
    # Before the fourth version, each initializer had to be an input.
    return ir.Model(graph, ir_version=max(model.ir_version, 4))


def _parsed(name: str) -> Any:
    """From the runtime's name of a type, such as "seq(tensor(float))"."""
    kind, inner = re.split(r"\(", name[:-1], maxsplit=1)
    if kind == "tensor":
        return ir.TensorType(ir.DataType[inner.upper()])
    return (ir.SequenceType if kind == "seq" else ir.OptionalType)(_parsed(inner))
