"""Running a graph's stages in turn."""

from collections.abc import Mapping, Sequence
from typing import Any

import onnx_ir as ir
from torch import Tensor

from torch_slba.layerwise.runners.onnx.layers import OnnxLayer, StageModule
from torch_slba.layerwise.runners.onnx.products import Product
from torch_slba.layerwise.runners.onnx.stages import Runtime, cut
from torch_slba.layerwise.runners.onnx.storage import Stored


class GraphRunner:
    """It is cut at the ``products``. ``top`` is the last that writes to the stream, if any does."""

    def __init__(
        self,
        model: ir.Model,
        products: Sequence[Product],
        trained: Sequence[Stored],
        runtime: Runtime,
        top: Product | None = None,
    ) -> None:
        self.stages, self._top = cut(model, products, trained, runtime), top
        self._modules = [StageModule(stage) for stage in self.stages]
        self._outputs = [str(value.name) for value in model.graph.outputs]
        self._last_reader = {name: i for i, own in enumerate(self.stages) for name in own.inputs}
        self._last_reader |= dict.fromkeys(self._outputs, len(self.stages))

    def run(
        self,
        inputs: Mapping[str, Any],
        layers: Mapping[Product, OnnxLayer],
        weights: Mapping[Stored, Tensor],
    ) -> list[Any]:
        values = dict(inputs)
        for index, (stage, module) in enumerate(zip(self.stages, self._modules, strict=True)):
            given = [values[name] for name in stage.inputs]
            if stage.product is None:
                results = module(given, [weights[stored] for stored in stage.trained])
            else:
                results = [self._apply(layers[stage.product], given[0], inputs)]
            values |= zip(stage.outputs, results, strict=True)
            values = {
                name: x for name, x in values.items() if self._last_reader.get(name, 0) > index
            }
        return [values[name] for name in self._outputs]

    def _apply(self, layer: OnnxLayer, rows: Tensor, inputs: Mapping[str, Any]) -> Tensor:
        """A Gemm takes all texts' tokens as one matrix, but a head may pool each text."""
        if layer.product is self._top and rows.ndim == 2:
            for texts in (each.shape[:2] for each in inputs.values() if isinstance(each, Tensor)):
                if len(texts) == 2 and texts[1] > 1 and texts.numel() == len(rows):
                    return layer(rows.unflatten(0, texts)).flatten(0, 1)
        return layer(rows)
