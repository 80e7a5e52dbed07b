"""Inverting many small matrices at once, where a library would take them one at a time."""

import torch
from torch import Tensor

# Outside these sizes, or with fewer entries in all, the library's solver is as fast on a CPU.
# On an accelerator the library needs a few kernels, where elimination needs six for each pivot.
_SIZES = range(8, 33)
_LEAST_ENTRIES = 2**16


def suits_elimination(matrices: Tensor) -> bool:
    return (
        matrices.is_cpu
        and matrices.shape[-1] in _SIZES
        and matrices.numel() >= _LEAST_ENTRIES
        and not matrices.requires_grad
    )


def invert_without_pivoting(matrices: Tensor) -> Tensor:
    """Gauss–Jordan elimination, for matrices whose Hermitian part is positive definite.

    No pivot of such a matrix is small, so the whole batch can take the same steps.
    """
    size = matrices.shape[-1]
    # With the batch last, each operation runs over long contiguous rows.
    entries = matrices.reshape(-1, size * size).T
    work = entries.clone(memory_format=torch.contiguous_format).view(size, size, -1)
    for pivot in range(size):
        column = work[:, pivot].clone()
        work[:, pivot] = 0
        work[pivot, pivot] = 1
        row = work[pivot] / column[pivot]
        work.addcmul_(column[:, None], row, value=-1)
        work[pivot] = row
    return work.flatten(0, 1).T.contiguous().view(matrices.shape)
