"""The shape of a closure's losses, and which of them each forward call accounts for."""

import math
from itertools import accumulate

import numpy as np
import torch

from torch_slba.arrays import Array
from torch_slba.layerwise.contracts.runner import Survey

_CURE = (
    "Return one loss for each example, or for each token as (examples, tokens): "
    '`cross_entropy(logits, labels, reduction="none")`.'
)


class Batch:
    """A step's examples. The loss of one is the mean of its tokens' losses."""

    def __init__(self, survey: Survey) -> None:
        _require_losses(shape := survey.returned.shape)
        self.examples, self.tokens = shape[0], math.prod(shape[1:])
        self._spans = _micro_batches(self.examples, survey.forwards)
        #: The model's inputs for each example, such as a chosen and a rejected answer.
        self.repeats = 1
        if not self._spans:
            if not _matches(shape, survey):
                raise _mismatch(shape, survey)
            given = [each for forward in survey.forwards[:1] for each in forward]
            if given and not given[0][0] % self.examples and self.examples not in given[0][:2]:
                self.repeats = given[0][0] // self.examples

    def span(self, forward: int) -> range:
        """The examples of an outermost call of the model."""
        return self._spans[max(forward, 0)] if self._spans else range(self.examples)

    def by_example(self, losses: Array) -> Array:
        with np.errstate(invalid="ignore", over="ignore"):
            return losses.reshape(self.examples, -1).mean(1)


def _require_losses(shape: torch.Size) -> None:
    if not shape:
        raise ValueError(
            f"The closure returned a scalar, but LayerwiseSLBA reads each example's loss. {_CURE} "
            "If the loss is not a mean over examples, use AdaptiveSLBA."
        )
    if not shape.numel():
        raise ValueError(f"The closure returned no losses: their shape is {tuple(shape)}. {_CURE}")


def _matches(shape: torch.Size, survey: Survey) -> bool:
    examples = shape[0]
    given = [shape for forward in survey.forwards for shape in forward]
    rows = [call.shape for call in survey.calls.values()]
    if any(examples in each[:2] for each in given):
        return True
    is_flattened = any(each.numel() == examples for each in survey.token_shapes)
    if examples == 1:
        # A model may also take a single example with no axis for the batch.
        matches = any(math.prod(each) == 1 for each in rows) or all(
            len(e) < 2 for e in given or rows
        )
    else:
        matches = any(each[0] % examples == 0 for each in given)
        matches |= any(size % examples == 0 for each in rows for size in each[:1])
        matches |= any(examples in each for each in rows) or not (given or rows)
        matches |= any(size in survey.owners for each in rows for size in each[:1])
    return matches and not is_flattened


def _mismatch(shape: torch.Size, survey: Survey) -> ValueError:
    given = [each for forward in survey.forwards for each in forward]
    first = next(iter([*given, *(call.shape for call in survey.calls.values())]), ())
    return ValueError(
        f"The closure returned losses of shape {tuple(shape)}, which does not match the batch: "
        f"the model ran on shape {tuple(first)}. {_CURE} Reshape flattened ones "
        "with `.view(len(labels), -1)`, and give ignored examples a loss of 0. Pool the rows of "
        "a ragged batch with `index_add`, `scatter_reduce` or `split`."
    )


def _micro_batches(examples: int, forwards: list[list[torch.Size]]) -> list[range]:
    """The span of each outermost call, if the calls seem to divide the examples among them."""
    for axis in (0, 1):
        if len(forwards) < 2 or not all(shapes and len(shapes[0]) > axis for shapes in forwards):
            break
        sizes = [shapes[0][axis] for shapes in forwards]
        if all(size == examples for size in sizes):
            break
        # Each micro-batch may pass through several parts of the model in turn.
        parts, remainder = divmod(sum(sizes), examples)
        if parts and not remainder and sizes == np.repeat(sizes[::parts], parts).tolist():
            ends = list(accumulate(sizes[::parts]))
            return [
                range(ends[i // parts] - size, ends[i // parts]) for i, size in enumerate(sizes)
            ]
    # Bags may pass through the model one at a time. The calls of a recurrent cell would all have
    # an axis for the batch.
    has_batch = (any(examples in shape[:2] for shape in shapes) for shapes in forwards)
    if len(forwards) == examples > 1 and not all(has_batch):
        return [range(example, example + 1) for example in range(examples)]
    return []
