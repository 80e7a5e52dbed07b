"""Memory that every rotated layer reuses for its product, in a CPU pass without gradients.

Short-lived tensors between a model's own fragment glibc's heap, and the process then keeps many
times their size. Accelerators have caching allocators, and need none of this.
"""

import threading

import torch
from torch import Tensor
from torch.autograd.forward_ad import unpack_dual

# Smaller tensors leave no holes that matter, and glibc gives larger ones back at once.
_FEWEST_BYTES, _MOST_BYTES = 2**17, 2**25
_ALIGNMENT = 64

_per_thread = threading.local()


def suits(tensor: Tensor, blocks: Tensor) -> bool:
    """Whether their product is worth the scratch, and nothing would keep or transform it."""
    if torch.compiler.is_compiling() or torch.jit.is_tracing() or torch.is_grad_enabled():
        return False
    return (
        type(tensor) in (Tensor, torch.nn.Parameter)
        and tensor.is_cpu
        and _FEWEST_BYTES <= tensor.nbytes <= _MOST_BYTES
        and not torch.is_autocast_enabled("cpu")
        and all(_is_untransformed(operand) for operand in (tensor, blocks))
    )


def borrow(like: Tensor) -> tuple[Tensor, Tensor]:
    """A flat tensor of as many entries, and one of the same layout. The next call reuses both."""
    half = -(-like.nbytes // _ALIGNMENT) * _ALIGNMENT
    if len(getattr(_per_thread, "memory", ())) < 2 * half:
        # A tensor made in inference mode could not be written outside it.
        with torch.inference_mode(False):
            _per_thread.memory = torch.empty(2 * half, dtype=torch.uint8, device=like.device)
    first, second = _per_thread.memory[: 2 * half].view(like.dtype).chunk(2)
    strides = torch.empty_like(like, device="meta").stride()
    return first[: like.numel()], second.as_strided(like.shape, strides)


def _is_untransformed(tensor: Tensor) -> bool:
    """`out=` fails under vmap and forward-mode differentiation, which ignore `no_grad`."""
    return torch.func.debug_unwrap(tensor) is tensor and unpack_dual(tensor).tangent is None
