"""Tuning an ONNX file in ONNX Runtime, which needs the `onnx` extra. See docs/served.md."""

import os
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import onnxruntime
from torch import Tensor, nn

from torch_slba.evaluation.modules import is_traced
from torch_slba.layerwise.runners.onnx.graph import TunedGraph
from torch_slba.layerwise.runners.onnx.inputs import checked_inputs
from torch_slba.layerwise.runners.onnx.layers import OnnxLayer
from torch_slba.layerwise.runners.onnx.products import Product
from torch_slba.layerwise.runners.onnx.stages import Runtime
from torch_slba.layerwise.runners.onnx.storage import Stored
from torch_slba.rotations.layer import on_stiefel

__all__ = ["OnnxModel"]


class OnnxModel(nn.Module):
    """An ONNX file as a module that `LayerwiseSLBA` can train. Every pass runs in ONNX Runtime.

    Call it with the graph's inputs, as tensors or arrays. It returns a tensor, or a tuple for
    several outputs.

    Args:
        path: A file in floats, dynamic int8, static QDQ or MatMulNBits. It is never changed.
        targets: The products to train, named as `add_rotations` names layers, or by their nodes.
            None takes those that write to the residual stream, or all if there is no stream.
        method: "weights" trains the stored weights and biases. "rotations" leaves them alone, and
            trains orthogonal rotations of their inputs.
        providers: ONNX Runtime's execution providers. By default, that of the CPU.
        session_options: ONNX Runtime's. By default it takes as many threads as torch.
    """

    def __init__(
        self,
        path: str | os.PathLike[str],
        targets: str | Iterable[str] | None = None,
        *,
        method: str = "weights",
        providers: Sequence[Any] | None = None,
        session_options: onnxruntime.SessionOptions | None = None,
    ) -> None:
        super().__init__()
        if method not in ("weights", "rotations"):
            raise ValueError(f"method must be 'weights' or 'rotations', not {method!r}.")
        runtime = Runtime(providers, session_options)
        self._graph = graph = TunedGraph(Path(path), targets, method == "rotations", runtime)
        parameters: dict[Stored | None, nn.Parameter] = {
            stored: on_stiefel(stored.read(), True)
            if stored in graph.rotations
            else nn.Parameter(stored.read())
            for stored in graph.trained
        }
        self._layers: dict[Product, OnnxLayer] = {}
        for product in graph.cuts:
            layer = OnnxLayer(product, graph, parameters)
            self._layers[product] = layer
            _place(layer, graph.names[product], self)

    def __call__(self, /, *args: Any, **inputs: Any) -> Any:
        # A step's tracer sees the call, and needs tensors to find the batch and its mask.
        return super().__call__(**checked_inputs(self._graph.model.graph, args, inputs))

    def forward(self, /, **inputs: Any) -> Tensor | tuple[Tensor, ...]:
        weights = self._weights()
        is_stepping = is_traced() and any(each.requires_grad for each in weights.values())
        runner = self._graph.in_stages if is_stepping else self._graph.whole(weights)
        outputs = runner.run(inputs, self._layers, weights)
        return outputs[0] if len(outputs) == 1 else tuple(outputs)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a file that plain ONNX Runtime opens, whole or not at all."""
        self._graph.save(self._weights(), Path(path))

    def _weights(self) -> dict[Stored, Tensor]:
        return {
            getattr(product, name): parameter
            for product, layer in self._layers.items()
            for name, parameter in layer._parameters.items()
            if parameter is not None
        }


def _place(layer: nn.Module, name: str, parent: nn.Module) -> None:
    """Under its dotted name, whose parts need not be free as attributes."""
    *path, last = name.split(".")
    for part in path:
        parent = parent._modules.get(part) or parent._modules.setdefault(part, nn.Module())  # type: ignore[assignment]
    if (below := parent._modules.get(last)) is not None:
        layer._modules.update(below._modules)
    parent._modules[last] = layer
