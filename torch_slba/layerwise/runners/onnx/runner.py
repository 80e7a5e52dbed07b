"""Running a graph's stages in turn."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import onnx_ir as ir
from torch import Tensor, nn

from torch_slba.layerwise.runners.onnx.layers import OnnxLayer, StageModule
from torch_slba.layerwise.runners.onnx.products import Product
from torch_slba.layerwise.runners.onnx.stages import Runtime, cut
from torch_slba.layerwise.runners.onnx.storage import Stored


class _Call(nn.Module):
    def forward(self, function: Callable[..., Any], *args: Any) -> Any:
        return function(*args)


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
        self._lower = _Call()
        self._split = next(
            (i for i, own in enumerate(self.stages) if top and own.product is top), 0
        )
        self._outputs = [str(value.name) for value in model.graph.outputs]
        self._last_reader = {name: i for i, own in enumerate(self.stages) for name in own.inputs}
        self._last_reader |= dict.fromkeys(self._outputs, len(self.stages))

    def run(
        self,
        inputs: Mapping[str, Any],
        layers: Mapping[Product, OnnxLayer],
        weights: Mapping[Stored, Tensor],
    ) -> list[Any]:

        def advance(values: dict[str, Any], indices: range) -> dict[str, Any]:
            for index in indices:
                stage = self.stages[index]
                given = [values[name] for name in stage.inputs]
                if stage.product is None:
                    results = self._modules[index](given, [weights[each] for each in stage.trained])
                else:
                    results = [self._apply(layers[stage.product], given[0], inputs)]
                values = values | dict(zip(stage.outputs, results, strict=True))
                values = {k: x for k, x in values.items() if self._last_reader.get(k, 0) > index}
            return values

        # Most replays start at the top, and skip all that lies below it as one call.
        values = self._lower(advance, dict(inputs), range(self._split))
        values = advance(values, range(self._split, len(self.stages)))
        return [values[name] for name in self._outputs]

    def _apply(self, layer: OnnxLayer, rows: Tensor, inputs: Mapping[str, Any]) -> Tensor:
        """A Gemm takes all texts' tokens as one matrix, but a head may pool each text."""
        if layer.product is self._top and rows.ndim == 2:
            for texts in (each.shape[:2] for each in inputs.values() if isinstance(each, Tensor)):
                if len(texts) == 2 and texts[1] > 1 and texts.numel() == len(rows):
                    return layer(rows.unflatten(0, texts)).flatten(0, 1)
        return layer(rows)
