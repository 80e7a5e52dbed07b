"""The visitor of the pass without shifts. It never waits for a tensor's values."""

from typing import Any

import torch
from torch import Tensor
from torch.nn import functional as F

from torch_slba.layerwise.contracts.parameters import TrainedParameter
from torch_slba.layerwise.contracts.runner import Outputs, Survey
from torch_slba.layerwise.contracts.sites import Call, Kind, Site
from torch_slba.layerwise.numerics.rows import SAMPLE_ENTRIES
from torch_slba.layerwise.runners.eager.indexing import Indexing
from torch_slba.layerwise.runners.eager.layers import Use
from torch_slba.layerwise.runners.eager.operations import NoAutocast, NoModes, leaves, name_of
from torch_slba.layerwise.runners.eager.readouts import Readouts
from torch_slba.layerwise.runners.eager.uses import Visitor


class Surveyor(Visitor):
    readouts: Readouts

    def __init__(self, measures_sizes: bool = True) -> None:
        self._measures_sizes = measures_sizes
        self.readouts, self._survey, self._indexing = Readouts({}), Survey(), Indexing()

    def at_reading(self, func: Any, args: tuple, kwargs: dict[str, Any]) -> None:
        if func is torch.autograd.grad:
            self._survey.takes_derivative = True
        elif func is F.batch_norm and kwargs.get("training"):
            self._survey.is_coupled = True
        with NoModes():
            self._indexing.note(name_of(func), args, kwargs)

    def at_forward(self, args: tuple, kwargs: dict[str, Any]) -> None:
        with NoModes():
            tensors = (each for each in leaves(args, kwargs) if isinstance(each, Tensor))
            given = [each for each in tensors if each.ndim and not each.is_nested]
            self._survey.forwards.append([each.shape for each in given])
            self._survey.token_shapes += [
                each.shape for each in given if each.ndim == 2 and each.dtype == torch.long
            ]

    def at_sites(self, calls: list[Call[Site]], use: Use, output: Tensor, mask: Any) -> None:
        survey = self._survey
        with NoModes(), NoAutocast():
            shape = tuple(output.movedim(use.axis, -1).shape[:-1])
            survey.rounding = max(survey.rounding, torch.finfo(output.dtype).eps)
            inputs = output if use.kind == Kind.TABLE else use.argument
            sizes = [(_row_sizes(output), _row_sizes(inputs))] if self._measures_sizes else []
            for call in calls:
                is_image = use.axis != -1 and call.of.inputs > 0
                survey.calls[call] = Outputs(shape, is_image, mask, output.device)
                survey.sizes.setdefault(call.of, []).extend(sizes)
            if use.axis == -1 and output.ndim > 2 and use.kind != Kind.ROTATION:
                self._indexing.watch(output, tuple(calls))

    def at_direct(self, member: TrainedParameter) -> None:
        if member.position not in self._survey.direct:
            self._survey.direct.append(member.position)

    def completed(self, returned: Tensor, written: set[int]) -> Survey:
        """With what only the end of the pass shows. The model has ``written`` to some positions."""
        survey, read = self._survey, self._indexing.rows_read()
        survey.returned, survey.readouts = returned, self.readouts.found()
        survey.calls = {c: own._replace(read=read.get(c)) for c, own in survey.calls.items()}
        survey.owners = self._indexing.owners(len(returned) if returned.ndim else 0)
        # What a layer reads of its weight in order to rewrite it does not reach the loss.
        rewritten = written & {position for site in survey.sizes for position in site.positions}
        survey.direct = [position for position in survey.direct if position not in rewritten]
        return survey


def _row_sizes(tensor: Tensor) -> Tensor:
    tensor = tensor.detach()
    if tensor.numel() > SAMPLE_ENTRIES and tensor.is_contiguous():
        # An odd stride does not keep to a few positions of the usual lengths.
        tensor = tensor.view(-1, tensor.shape[-1])[:: tensor.numel() // SAMPLE_ENTRIES | 1]
    return tensor.abs().nan_to_num_(0, 0, 0).mean(-1, dtype=torch.float32).flatten()
