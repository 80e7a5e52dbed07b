"""Putting a block-diagonal rotation into a graph, on the inputs of one product."""

import numpy as np
import onnx_ir as ir

from torch_slba.layerwise.runners.onnx.products import Product
from torch_slba.layerwise.runners.onnx.storage import Stored, tensor_of

_LARGEST_BLOCK = 64


def add_rotation(graph: ir.Graph, product: Product, name: str) -> Stored:
    """It needs no opset later than the fifth. The graph must then be sorted."""
    width, inputs = product.inputs, product.input
    size = max((n for n in range(2, _LARGEST_BLOCK + 1) if not width % n), default=width)
    taken = {*graph.initializers, *(value.name for node in graph for value in node.outputs)}
    while f"{name}.rotation" in taken:
        # The file was saved with rotations before.
        name += "_"

    def constant(label: str, array: np.ndarray) -> ir.Value:
        value = ir.val(f"{name}.{label}", const_value=ir.tensor(array, name=f"{name}.{label}"))
        graph.register_initializer(value)
        return value

    def node(operator: str, *given: ir.Value, count: int = 1, **attributes: object) -> ir.Node:
        label = f"{name}.rotation/{operator}_{len(graph)}"
        outputs = [ir.Value(name=f"{label}_{index}") for index in range(count)]
        graph.append(new := ir.node(operator, given, attributes, outputs=outputs, name=label))  # type: ignore[arg-type]
        return new

    def apply(operator: str, *given: ir.Value, **attributes: object) -> ir.Value:
        return node(operator, *given, count=1, **attributes).outputs[0]

    identity = np.tile(np.eye(size, dtype=np.float32), (width // size, 1, 1))
    product.rotation = Stored(constant("rotation", identity))
    blocks = apply("Cast", product.rotation.value, to=int(_type_of_inputs(product)))
    if product.is_convolution:
        split = constant("blocks", np.array([0, width // size, size, -1], np.int64))
        turned = apply("MatMul", blocks, apply("Reshape", inputs, split))
    else:
        split = constant("blocks", np.array([-1, width // size, size], np.int64))
        rows = apply("Transpose", apply("Reshape", inputs, split), perm=[1, 0, 2])
        turned = apply("MatMul", rows, apply("Transpose", blocks, perm=[0, 2, 1]))
        turned = apply("Transpose", turned, perm=[1, 0, 2])
    turned = apply("Reshape", turned, apply("Shape", inputs))

    first = product.node.inputs[0]
    if first is None or first is inputs or (old := first.producer()) is None:
        product.node.replace_input_with(0, turned)
        return product.rotation
    # Other products may share the inputs' quantizer, so this one gets its own.
    new = dict(zip(old.outputs, node(old.op_type, turned, count=3).outputs, strict=True))
    for reader in _nodes_between(old, product.output):
        for index, value in enumerate(reader.inputs):
            reader.replace_input_with(index, new.get(value, value))  # type: ignore[arg-type]
    if not any(value.uses() or value.is_graph_output() for value in old.outputs):
        graph.remove(old, safe=True)
    return product.rotation


def _nodes_between(first: ir.Node, last: ir.Value | None) -> set[ir.Node]:
    if last is None or (node := last.producer()) is None or node is first:
        return set()
    return {node}.union(*(_nodes_between(first, value) for value in node.inputs))


def _type_of_inputs(product: Product) -> ir.DataType:
    weight = product.node.inputs[1]
    while weight is not None and (node := weight.producer()) and node.op_type != "Constant":
        if node.op_type == "Cast":
            return ir.DataType(node.attributes["to"].as_int())
        weight = node.inputs[0]
    tensor = tensor_of(product.weight.scale or product.weight.value)
    assert tensor is not None
    return tensor.dtype
