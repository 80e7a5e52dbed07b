"""Products with a block-diagonal matrix that is stored as its blocks, shape (blocks, b, b)."""

import torch
from torch import Tensor

from torch_slba.geometry.base import on_manifold_tolerance

DRIFT_TOLERANCE = on_manifold_tolerance(torch.float32)
AVERAGING_CURE = (
    "Averaging weights does that: a mean of rotations is not a rotation. To replace each by the "
    "nearest one, call `rotation.proj_()` on it under `torch.no_grad()`."
)


def multiply_along(tensor: Tensor, blocks: Tensor, axis: int) -> Tensor:
    """Multiply every row vector that lies along `axis` by the block-diagonal matrix."""
    count, size, _ = blocks.shape
    split = tensor.movedim(axis, -1).unflatten(-1, (count, size))
    # Half precision would round away a small turn's effect on the diagonal; as a difference
    # from the identity it survives, and the identity itself changes no bit.
    turn = blocks.contiguous() - torch.eye(size, dtype=blocks.dtype, device=blocks.device)
    rows = split.reshape(-1, count, size).transpose(0, 1)
    change = torch.bmm(rows, turn.to(rows.dtype)).transpose(0, 1).view(split.shape)
    # The sum takes the memory layout of its first term, which saves a copy.
    return (split + change).flatten(-2).movedim(-1, axis)


def rotate_input(features: Tensor, rotation: Tensor, axis: int) -> Tensor:
    """R x, for every feature vector x."""
    return multiply_along(features, rotation.mT, axis)


def rotate_weight(weight: Tensor, rotation: Tensor, axis: int, groups: int) -> Tensor:
    """W R: the weight that does to x what W does to R x."""
    if groups == 1:
        return multiply_along(weight, rotation, axis)
    # Each group of filters meets its own share of the input channels; lay them side by side.
    side_by_side = weight.unflatten(0, (groups, -1)).transpose(0, 1).flatten(1, 2)
    rotated = multiply_along(side_by_side, rotation, 1)
    return rotated.unflatten(1, (groups, -1)).transpose(0, 1).flatten(0, 1)


def orthogonality_error(blocks: Tensor) -> float:
    """The largest entry of RᵀR − I."""
    blocks = blocks.detach()
    with torch.autocast(blocks.device.type, enabled=False):
        gram = blocks.mT @ blocks
    return float((gram - torch.eye(blocks.shape[-1], device=blocks.device)).abs().max())


def nearest_orthogonal(blocks: Tensor) -> Tensor:
    """The polar factor of each block, which is nearest to it in the Frobenius norm."""
    left, _, right = torch.linalg.svd(blocks.detach())
    with torch.autocast(blocks.device.type, enabled=False):
        return left @ right
