"""Whether a weight can take its rotation, and whether it has taken it already."""

import itertools

import torch
from torch import Tensor, nn

from torch_slba.rotations.layer import RotatedLayer
from torch_slba.rotations.offload import Offload
from torch_slba.rotations.quantized import is_quantized
from torch_slba.rotations.samples import entries_of, sample_of
from torch_slba.rotations.storage import is_sharded

# Enough to tell a turn of a hundredth through the rounding of 4 bits.
_SAMPLE_SIZE = 1024


def merge_samples(weight: Tensor, merged: Tensor) -> Tensor:
    """The same entries of W and of W R, as two rows."""
    return torch.stack([entries_of(each, _SAMPLE_SIZE).cpu() for each in (weight, merged)])


def is_merged(samples: dict[nn.Module, Tensor], offloads: dict[nn.Module, Offload]) -> bool:
    """Whether the layers' weights are nearer to W R than to W, however they are rounded."""
    distances = torch.zeros(2, device="cpu")
    for layer, both in samples.items():
        own = sample_of(layer, "weight", offloads.get(layer), both.shape[1]).cpu()
        distances += (both - own).square().nansum(1)
    return bool(distances[1] <= distances[0])


def unwritable_storage(layer: nn.Module) -> str | None:
    if is_quantized(layer):
        return "quantized"
    weight = layer._parameters["weight"]
    assert weight is not None
    if is_sharded(weight):
        return "sharded"
    return "offloaded" if weight.is_meta else None


def tied_to(layer: RotatedLayer, model: nn.Module) -> str | None:
    """The name of a tensor of another module that shares memory with the layer's weight."""
    for prefix, module in model.named_modules():
        if module is not layer:
            tensors = itertools.chain(
                module.named_parameters(prefix, recurse=False),
                module.named_buffers(prefix, recurse=False),
            )
            for name, tensor in tensors:
                if _overlap(tensor, layer.frozen_weight):
                    return name
    return None


def _overlap(first: Tensor, second: Tensor) -> bool:
    if nn.parameter.is_lazy(first) or first.layout != second.layout:
        return False
    if any(is_sharded(each) or each.is_meta for each in (first, second)):
        return first is second
    # Comparing storages would not do: weights loaded from one file may lie in a single one.
    start = max(first.data_ptr(), second.data_ptr())
    end = min(first.data_ptr() + first.nbytes, second.data_ptr() + second.nbytes)
    return first.device == second.device and start < end
