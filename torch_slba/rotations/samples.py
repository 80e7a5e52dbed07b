"""A few entries of a tensor, by which to recognise it later. One that is not at hand is NaN."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn

from torch_slba.rotations.offload import Offload
from torch_slba.rotations.quantized import dequantized, is_quantized
from torch_slba.rotations.storage import is_sharded

SAMPLE_SIZE = 32
# Twice the rounding of bfloat16, so that the same model in any precision is recognised.
ROUNDING_TOLERANCE = 2.0**-7
# Relative to the sample's norm, 4 bits err by about 0.1, and unrelated weights differ by 1.4.
QUANTIZATION_TOLERANCE = 0.4


def sample_of(
    module: nn.Module, name: str, offload: Offload | None = None, size: int = SAMPLE_SIZE
) -> Tensor:
    """The sample of one of a module's own tensors. It needs no other rank."""
    tensor: Any = module._parameters.get(name, module._buffers.get(name))
    if name == "weight" and is_quantized(module):
        tensor = dequantized(module)
    elif tensor.is_meta and offload is not None:
        tensor = offload.fetch(name)
    if tensor is None or tensor.is_meta or not tensor.numel() or tensor.layout != torch.strided:
        return _unknown(size)
    return _sample_of_shard(tensor, size) if is_sharded(tensor) else entries_of(tensor, size)


def entries_of(tensor: Tensor, size: int) -> Tensor:
    tensor = torch.atleast_1d(tensor.detach())
    entries = tensor[_positions(tensor.shape, tensor.device, size)]
    return (entries.real + entries.imag if entries.is_complex() else entries).float()


def alike(first: Tensor, second: Tensor, quantized: bool = False) -> bool:
    """Whether two samples may be of the same tensor, stored in other ways."""
    first, second = _known_in_both(first, second)
    if quantized:
        return bool((first - second).norm() <= QUANTIZATION_TOLERANCE * second.norm())
    return torch.allclose(first, second, rtol=ROUNDING_TOLERANCE, atol=1e-6)


def unchanged(now: Tensor, before: Tensor) -> bool:
    """Whether nothing happened to a tensor but a cast, or the rounding of a running average."""
    now, before = _known_in_both(now, before)
    casts = (torch.float32, torch.float16, torch.bfloat16)
    return any(torch.allclose(now, before.to(dtype).float(), rtol=1e-4) for dtype in casts)


def _known_in_both(first: Tensor, second: Tensor) -> tuple[Tensor, Tensor]:
    first, second = first.cpu(), second.cpu()
    known = ~(first.isnan() | second.isnan())
    return first[known], second[known]


def _unknown(size: int) -> Tensor:
    return torch.full((size,), math.nan, dtype=torch.float32, device="cpu")


def _positions(shape: Sequence[int], device: torch.device, size: int) -> tuple[Tensor, ...]:
    # A large prime stride spreads the entries over both rows and columns.
    flat = torch.arange(size, device=device) * 2_147_483_647 % math.prod(shape)
    return tuple(flat // math.prod(shape[axis + 1 :]) % length for axis, length in enumerate(shape))


def _sample_of_shard(tensor: Any, size: int) -> Tensor:
    from torch.distributed.tensor._utils import compute_local_shape_and_global_offset

    shard = tensor.detach().to_local()
    if not shard.numel():
        return _unknown(size)
    _, offsets = compute_local_shape_and_global_offset(
        tensor.shape, tensor.device_mesh, tensor.placements
    )
    wanted = torch.stack(_positions(tensor.shape, shard.device, size), 1)
    wanted -= wanted.new_tensor(offsets)
    nearest = wanted.clamp(min=0).minimum(wanted.new_tensor(shard.shape) - 1)
    return shard[nearest.unbind(1)].float().where((nearest == wanted).all(1), math.nan)
