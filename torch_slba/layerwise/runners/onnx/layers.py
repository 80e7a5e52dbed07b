"""A graph's products as modules, which the closure's tracer can shift, watch and skip."""

from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from torch_slba.layerwise.contracts.foreign import ForeignLayer, Window
from torch_slba.layerwise.contracts.sites import Kind
from torch_slba.layerwise.runners.onnx.graph import TunedGraph
from torch_slba.layerwise.runners.onnx.products import Product, attribute
from torch_slba.layerwise.runners.onnx.storage import Stored
from torch_slba.rotations.blocks import rotate_weight


class OnnxLayer(ForeignLayer):
    """A product. Its float weight keeps what rounding leaves over, so that small moves add up."""

    def __init__(
        self, product: Product, graph: TunedGraph, parameters: Mapping[Stored | None, nn.Parameter]
    ) -> None:
        super().__init__()
        self.product, self._graph = product, graph
        self.is_writer, self.is_rounded = product in graph.stream.writers, graph.is_static
        self.kind = Kind.TRANSPOSED if product.is_transposed else Kind.MATRIX
        for name in ("weight", "bias", "rotation"):
            self.register_parameter(name, parameters.get(getattr(product, name)))
        if product.is_convolution:
            self.window, self.rotated_axis = _window(product), 1 - len(product.weight.shape)

    def compute(self, inputs: Tensor, *parameters: Tensor | None) -> Tensor:
        product, stage = self.product, self._graph.stage_of(self.product)
        given = dict(zip((product.weight, product.bias, product.rotation), parameters, strict=True))
        weights: list[Any] = [given[stored] for stored in stage.trained]
        takes_rows = product.node.op_type == "Gemm" or len(stage.session.get_inputs()[0].shape) == 2
        if not takes_rows:
            return stage.run([inputs], weights)[0].to(inputs.device)
        outputs = stage.run([inputs.flatten(0, -2)], weights)[0]
        return outputs.unflatten(0, inputs.shape[:-1]).to(inputs.device)

    def matrix(self) -> Tensor:
        matrix = self.product.weight.read() if self.weight is None else self.weight.detach()
        matrix = matrix.T if self.product.is_transposed else matrix
        if self.rotation is None:
            return matrix
        return rotate_weight(matrix.to(self.rotation), self.rotation.detach(), 1, 1)

    def extra_repr(self) -> str:
        return f"{self.product.node.op_type}, {self.product.inputs} -> {self.product.outputs}"


def _window(product: Product) -> Window:
    node, kernel = product.node, product.weight.shape[2:]
    axes, mode = len(kernel), attribute(node, "auto_pad", "NOTSET")
    strides, dilations = (list(attribute(node, n, [1] * axes)) for n in ("strides", "dilations"))
    pads = attribute(node, "pads", [0] * 2 * axes)

    def sides(axis: int, size: int) -> tuple[int, int]:
        if not mode.startswith("SAME"):
            return pads[axis], pads[axes + axis]
        reach = dilations[axis] * (kernel[axis] - 1) + 1
        total = max((size - 1) // strides[axis] * strides[axis] + reach - size, 0)
        before = (total + (mode == "SAME_LOWER")) // 2
        return before, total - before

    def padded(image: Tensor) -> Tensor:
        pairs = [sides(axis, size) for axis, size in enumerate(image.shape[2:])]
        return F.pad(image, [side for pair in reversed(pairs) for side in pair])

    return Window(padded, torch.Size(kernel), strides, dilations, attribute(node, "group", 1))
