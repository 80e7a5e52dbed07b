"""Finding the products that write to a graph's residual stream, and those above it.

As in torch, a sum is residual if one term was computed from the other. That only names candidates,
which the guided step then measures.
"""

import re
from collections.abc import Sequence
from typing import NamedTuple

import onnx_ir as ir

from torch_slba.layerwise.runners.onnx.products import ROUNDINGS, Product

_SUMS = re.compile(r"Add|Sum|Skip\w*LayerNormalization")
# What passes through these is mixed with other rows, or only weighs other values.
_MIXING = re.compile(r"MatMul|Gemm|Conv|Einsum|Attention|Softmax|Sigmoid|LSTM|GRU|RNN")
_COPIES = ROUNDINGS | {"Reshape", "Transpose", "Dropout"}


class Stream(NamedTuple):
    #: From the bottom up.
    writers: list[Product]
    #: The last writer and the products above it. Without a stream, those that no other follows.
    tail: list[Product]


class _Origin(NamedTuple):
    #: One bit for each value that it was computed from, and for itself.
    sources: int = 0
    #: The products that it came from with no other product or residual sum between.
    nearest: frozenset[Product] = frozenset()
    is_stream: bool = False


def find_stream(graph: ir.Graph, products: Sequence[Product]) -> Stream:
    bits = {value: 1 << i for i, value in enumerate([*graph.inputs, *_results(graph)])}
    origins = {value: _Origin(bits[value]) for value in graph.inputs if not value.is_initializer()}
    makers, found = {product.output: product for product in products}, set[Product]()

    def writers_of(skip: ir.Value, branch: ir.Value) -> set[Product]:
        while (node := skip.producer()) and node.op_type in _COPIES and node.inputs[0] in origins:
            skip = node.inputs[0] or skip
        below = origins[skip]
        return {
            product
            for product in origins[branch].nearest - below.nearest
            if below.is_stream or origins[product.input].sources & bits[skip]
        }

    for node in graph:
        given = [value for value in node.inputs if value is not None and value in origins]
        if not given or node.op_type in ("Shape", "Size"):
            continue
        sources, nearest, writers = 0, frozenset[Product](), set[Product]()
        for value in given:
            sources, nearest = sources | origins[value].sources, nearest | origins[value].nearest
        if _SUMS.fullmatch(node.op_type) and len(given) > 1:
            writers = {w for a in given for b in given if a is not b for w in writers_of(a, b)}
            found |= writers
        nearest = frozenset() if writers or _MIXING.search(node.op_type) else nearest
        for value in node.outputs:
            product = makers.get(value)
            if product is not None:
                nearest = frozenset([] if product.is_convolution else [product])
            origins[value] = _Origin(sources | bits[value], nearest, bool(writers))

    def above(lower: Product) -> list[Product]:
        bit = bits[lower.output]
        return [p for p in products if origins.get(p.input, _Origin()).sources & bit]

    if ordered := [product for product in products if product in found]:
        return Stream(ordered, [ordered[-1], *above(ordered[-1])])
    return Stream([], [product for product in products if not above(product)])


def _results(graph: ir.Graph) -> list[ir.Value]:
    return [value for node in graph for value in node.outputs]
