"""Running a graph's stages in turn."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import onnx_ir as ir
from torch import Tensor, nn

from torch_slba.layerwise.contracts.foreign import foreign_call
from torch_slba.layerwise.runners.onnx.products import Product
from torch_slba.layerwise.runners.onnx.stages import Runtime, cut
from torch_slba.layerwise.runners.onnx.storage import Stored


class _Call(nn.Module):
    """The cache records and skips the calls of modules."""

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
        self._call = _Call()
        self._split = next(
            (i for i, own in enumerate(self.stages) if top and own.product is top), 0
        )
        self._outputs = [str(value.name) for value in model.graph.outputs]
        self._last_reader = {name: i for i, own in enumerate(self.stages) for name in own.inputs}
        self._last_reader |= dict.fromkeys(self._outputs, len(self.stages))

    def run(
        self,
        inputs: Mapping[str, Any],
        layers: Mapping[Product, nn.Module],
        weights: Mapping[Stored, Tensor],
    ) -> list[Any]:

        def advance(values: dict[str, Any], indices: range) -> dict[str, Any]:
            for index in indices:
                stage = self.stages[index]
                given = [values[name] for name in stage.inputs]
                if stage.product is None:
                    own = [weights[each] for each in stage.trained]
                    results = self._call(foreign_call, stage.run, given, own)
                else:
                    results = [self._apply(stage.product, layers[stage.product], given[0], inputs)]
                values = values | dict(zip(stage.outputs, results, strict=True))
                values = {k: x for k, x in values.items() if self._last_reader.get(k, 0) > index}
            return values

        # Most replays start at the top, and skip all that lies below it as one call.
        values = self._call(advance, dict(inputs), range(self._split))
        values = advance(values, range(self._split, len(self.stages)))
        return [values[name] for name in self._outputs]

    def _apply(
        self, product: Product, layer: nn.Module, rows: Tensor, inputs: Mapping[str, Any]
    ) -> Tensor:
        """A Gemm takes all texts' tokens as one matrix, but a head may pool each text."""
        if product is self._top and rows.ndim == 2:
            for texts in (each.shape[:2] for each in inputs.values() if isinstance(each, Tensor)):
                if len(texts) == 2 and texts[1] > 1 and texts.numel() == len(rows):
                    return layer(rows.unflatten(0, texts)).flatten(0, 1)
        return layer(rows)
