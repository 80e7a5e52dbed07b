"""Finding a graph's products with a stored weight, in each form that a quantizer gives them."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, Self

import onnx_ir as ir

from torch_slba.layerwise.runners.onnx.storage import Packed, Stored, tensor_of

#: They give their first input again, up to rounding.
ROUNDINGS = frozenset({"Identity", "Cast", "QuantizeLinear", "DequantizeLinear"})


@dataclass(eq=False)
class Product:
    """output = input × weight + bias. Both ends are floats, whatever lies between them."""

    node: ir.Node
    input: ir.Value
    output: ir.Value
    weight: Stored
    #: Whether the weight is stored as (inputs, outputs).
    is_transposed: bool
    #: Only if it is a vector that nothing else reads.
    bias: Stored | None = None
    #: The blocks that turn the inputs, once they are added.
    rotation: Stored | None = None

    @property
    def is_convolution(self) -> bool:
        return self.node.op_type.startswith("Conv")

    @property
    def inputs(self) -> int:
        groups = attribute(self.node, "group", 1)
        return groups * self.weight.shape[0 if self.is_transposed else 1]

    @property
    def outputs(self) -> int:
        return self.weight.shape[1 if self.is_transposed else 0]

    def __deepcopy__(self, memo: Any) -> Self:
        return self


def attribute(node: ir.Node, name: str, default: Any) -> Any:
    return node.attributes[name].value if name in node.attributes else default


def find_products(graph: ir.Graph) -> Iterator[Product]:
    weights: dict[ir.Value, Stored] = {}
    for node in graph:
        reader = _READERS.get(node.op_type)
        product = None if reader is None else reader(node, *node.inputs)
        if product is not None and (product.is_convolution or len(product.weight.shape) == 2):
            if (
                shared := weights.setdefault(product.weight.value, product.weight)
            ) is not product.weight:
                product.weight, shared.may_grow = shared, False
            _join_bias(product)
            _join_last_rounding(product)
            yield product


def _float_product(node: ir.Node, inputs: Any, weight: Any, bias: Any = None) -> Product | None:
    stored, is_flipped = _stored(weight)
    if stored is None or attribute(node, "transA", 0) or attribute(node, "alpha", 1) != 1:
        return None
    is_transposed = (node.op_type != "Conv" and not attribute(node, "transB", 0)) != is_flipped
    product = Product(node, inputs, node.outputs[0], stored, is_transposed)
    product.bias = _own_bias(bias, product) if attribute(node, "beta", 1) == 1 else None
    if bias is not None and _maker(bias, "DequantizeLinear"):
        # An integer kernel takes the bias's scale to be the inputs' times the weight's.
        own = product.bias
        stored.may_grow &= own is not None and own.may_grow
        if own is not None:
            own.leader, own.may_grow = stored, stored.may_grow
    return product


def _dynamic_product(
    node: ir.Node, inputs: Any, weight: Any, _: Any = None, zero: Any = None
) -> Product | None:
    """DynamicQuantizeLinear, the integer product, a Cast, and a Mul by the two scales' product."""
    quantizer, cast = _maker(inputs, "DynamicQuantizeLinear"), _reader(node.outputs[0], "Cast")
    scaling = None if cast is None else _reader(cast.outputs[0], "Mul")
    if quantizer is None or cast is None or scaling is None:
        return None
    scales = _maker(_other(scaling, cast.outputs[0]), "Mul")
    is_matrix = node.op_type == "MatMulInteger"
    scale = None if scales is None else _other(scales, quantizer.outputs[1])
    if (stored := _integers(weight, scale, zero, int(is_matrix))) is None:
        return None
    return Product(node, _first(quantizer), scaling.outputs[0], stored, is_matrix)


def _fused_product(
    node: ir.Node, inputs: Any, weight: Any, scale: Any, zero: Any = None, bias: Any = None
) -> Product | None:
    if (stored := _integers(weight, scale, zero, 1)) is None:
        return None
    product = Product(node, inputs, node.outputs[0], stored, True)
    product.bias = _own_bias(bias, product)
    return product


def _half_fused_product(
    node: ir.Node, inputs: Any, weight: Any, _: Any, scale: Any, __: Any = None, *others: Any
) -> Product | None:
    quantizer = _maker(inputs, "DynamicQuantizeLinear")
    return (
        None
        if quantizer is None
        else _fused_product(node, _first(quantizer), weight, scale, *others)
    )


def _packed_product(
    node: ir.Node,
    inputs: Any,
    weight: Any,
    scale: Any,
    zero: Any = None,
    order: Any = None,
    *_: Any,
) -> Product | None:
    bits, size = attribute(node, "bits", 4), (attribute(node, "N", 0), attribute(node, "K", 0))
    is_reordered = order is not None or attribute(node, "weight_prepacked", 0)
    if is_reordered or 8 % bits or _integers(weight, scale, zero, 1) is None:
        return None
    stored = Packed(weight, scale, zero, 1, attribute(node, "block_size", 0), bits=bits, size=size)
    return Product(node, inputs, node.outputs[0], stored, False)


_READERS: dict[str, Any] = {
    **dict.fromkeys(("MatMul", "Gemm", "Conv"), _float_product),
    **dict.fromkeys(("MatMulInteger", "ConvInteger"), _dynamic_product),
    "DynamicQuantizeMatMul": _fused_product,
    "MatMulIntegerToFloat": _half_fused_product,
    "MatMulNBits": _packed_product,
}


def _stored(value: Any) -> tuple[Stored | None, bool]:
    """The constant behind a value, and whether it is transposed on the way."""
    if tensor_of(value) is not None:
        return Stored(value), False
    if (node := _maker(value, "Transpose", *ROUNDINGS)) is None:
        return None, False
    if node.op_type == "DequantizeLinear":
        weight, scale, zero = (*node.inputs, None)[:3]
        return _integers(weight, scale, zero, attribute(node, "axis", 1), node), False
    if node.op_type == "Transpose" and tuple(attribute(node, "perm", (1, 0))) != (1, 0):
        return None, False
    stored, is_flipped = _stored(node.inputs[0])
    return stored, is_flipped != (node.op_type == "Transpose")


def _integers(
    weight: Any, scale: Any, zero: Any, axis: int, node: ir.Node | None = None
) -> Stored | None:
    if node is not None and (quantizer := _maker(weight, "QuantizeLinear")) is not None:
        # Quantization-aware training leaves float weights, which the graph rounds itself.
        return _stored(quantizer.inputs[0])[0]
    weight, scale, zero = map(_without_copies, (weight, scale, zero))
    if any(tensor_of(each) is None for each in (weight, scale, zero or scale)):
        return None
    block = 0 if node is None else attribute(node, "block_size", 0)
    return Stored(weight, scale, zero, axis, block, may_grow=_is_private(scale, weight))


def _own_bias(value: ir.Value | None, product: Product) -> Stored | None:
    stored = None if value is None else _stored(value)[0]
    is_vector = stored is not None and stored.shape == (product.outputs,) and stored.is_writable
    return stored if is_vector and _is_private(stored.value, value) else None  # type: ignore


def _join_bias(product: Product) -> None:
    node = None if product.is_convolution else _reader(product.output, "Add")
    if node is not None and product.bias is None:
        product.bias = _own_bias(_other(node, product.output), product)
        product.output = product.output if product.bias is None else node.outputs[0]


def _join_last_rounding(product: Product) -> None:
    """Logits then come straight from their layer, and a shift of them is not rounded away."""
    value = product.output
    while (node := _reader(value, "Add", *ROUNDINGS)) is not None:
        if node.op_type == "Add" and _stored(_other(node, value))[0] is None:
            return
        if node.op_type == "QuantizeLinear" and _clips_at_zero(node):
            return
        value = node.outputs[0]
    if value.is_graph_output() and value.dtype is not None and value.dtype.is_floating_point():
        product.output = value


def _clips_at_zero(quantizer: ir.Node) -> bool:
    """A quantizer leaves out a Relu, since a range that starts at zero does its work."""
    zero = tensor_of(_without_copies((*quantizer.inputs, None)[2]))
    return zero is None or bool((zero.numpy() == zero.dtype.min).any())


def _is_private(*values: ir.Value | None) -> bool:
    return all(value is not None and len(value.uses()) == 1 for value in values)


def _without_copies(value: Any) -> Any:
    return _without_copies(node.inputs[0]) if (node := _maker(value, "Identity")) else value


def _maker(value: ir.Value | None, *operators: str) -> ir.Node | None:
    node = None if value is None else value.producer()
    return node if node is not None and node.op_type in operators else None


def _reader(value: ir.Value, *operators: str) -> ir.Node | None:
    """The only node that reads the value, if it is one of these."""
    nodes = [use.node for use in value.uses()]
    is_only = len(nodes) == 1 and not value.is_graph_output() and nodes[0].graph is value.graph
    return nodes[0] if is_only and nodes[0].op_type in operators else None


def _first(node: ir.Node) -> ir.Value:
    assert node.inputs[0] is not None
    return node.inputs[0]


def _other(node: ir.Node, value: ir.Value) -> ir.Value | None:
    return node.inputs[1] if node.inputs[0] is value else node.inputs[0]
