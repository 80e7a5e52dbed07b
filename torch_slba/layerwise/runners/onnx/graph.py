"""An ONNX file that is being tuned: what is trained in it, and the two ways to run it."""

import warnings
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any, NoReturn, Self

import numpy as np
from torch import Tensor

from torch_slba.layerwise.runners.onnx.files import read_model, with_constants, write_model
from torch_slba.layerwise.runners.onnx.products import Product, find_products
from torch_slba.layerwise.runners.onnx.rotating import add_rotation
from torch_slba.layerwise.runners.onnx.runner import GraphRunner
from torch_slba.layerwise.runners.onnx.stages import Runtime, Stage
from torch_slba.layerwise.runners.onnx.storage import Arrays, Stored
from torch_slba.layerwise.runners.onnx.stream import find_stream
from torch_slba.layerwise.runners.onnx.targets import find_targets, unique_names

Weights = Mapping[Stored, Tensor]


class TunedGraph:
    """It holds no trained value, so the copies of a module share it."""

    def __init__(
        self, path: Path, targets: str | Iterable[str] | None, rotates: bool, runtime: Runtime
    ) -> None:
        self.model, self._runtime = read_model(path), runtime
        graph = self.model.graph
        operators = {node.op_type for node in graph}
        if not (products := list(find_products(graph))):
            raise ValueError(
                f"{path} has no product with a stored weight that can be trained. OnnxModel reads "
                "MatMul, Gemm and Conv outside branches and loops: in floats, dynamic int8, the "
                f"QDQ format or MatMulNBits. Its operators are: {', '.join(sorted(operators))}."
            )
        self.stream, self.names = find_stream(graph, products), unique_names(products)
        chosen = self.stream.writers or products
        chosen = chosen if targets is None else find_targets(self.names, targets)
        written = [product for product in chosen if product.weight.is_writable and not rotates]
        turned = [product for product in chosen if product not in written and product.inputs > 1]
        if not (turned or written):
            raise ValueError("Each target has a single input feature, which no rotation can turn.")
        if turned and not rotates:
            warnings.warn(
                f"The weights of {len(turned)} targets, such as '{self.names[turned[0]]}', are "
                "quantized too coarsely to be written, so OnnxModel trains rotations of their "
                "inputs. Pass method='rotations' to choose that.",
                stacklevel=3,
            )
        self.rotations = [add_rotation(graph, each, self.names[each]) for each in turned]
        graph.sort()
        own = (each for product in written for each in (product.weight, product.bias) if each)
        self.trained = [*dict.fromkeys(own), *self.rotations]
        #: The products that a step shifts or watches.
        self.cuts = [each for each in products if each in {*written, *turned, *self.stream.tail}]
        self.is_static = "QuantizeLinear" in operators
        # The runtime makes integer kernels of the QDQ format only around constant weights.
        self._needs_constants = bool(written) and self.is_static
        self._constants: Arrays = {}
        top = next(reversed(self.stream.writers), None)
        self.in_stages = GraphRunner(self.model, self.cuts, self.trained, runtime, top)
        self._whole: GraphRunner | None = None

    def stage_of(self, product: Product) -> Stage:
        return next(stage for stage in self.in_stages.stages if stage.product is product)

    def whole(self, weights: Weights) -> GraphRunner:
        """With the kernels that will serve the saved file."""
        if self._needs_constants:
            arrays, old = _rounded(weights), self._constants
            if not (old and all(np.array_equal(old[key], arrays[key]) for key in old)):
                self._whole, self._constants = None, {}
                arrays = {value: array.copy() for value, array in arrays.items()}
                self._whole = GraphRunner(with_constants(self.model, arrays), [], [], self._runtime)
                self._constants = arrays
        if self._whole is None:
            self._whole = GraphRunner(self.model, [], self.trained, self._runtime)
        return self._whole

    def save(self, weights: Weights, path: Path) -> None:
        write_model(self.model, _rounded(weights), path)

    def __deepcopy__(self, memo: Any) -> Self:
        return self

    def __getstate__(self) -> NoReturn:
        raise TypeError("An OnnxModel cannot be pickled. Use its `state_dict` or its `save`.")


def _rounded(weights: Weights) -> Arrays:
    return {k: v for stored, weight in weights.items() for k, v in stored.rounded(weight).items()}
