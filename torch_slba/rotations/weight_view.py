"""What a rotated layer shows as its `weight`, so that code which reads it directly stays right."""

from collections.abc import Callable
from typing import Any

from torch import Tensor
from torch.utils._pytree import tree_map_only

# Answered by the frozen weight, with no product. T5, for one, reads a dtype at every call.
DESCRIPTIONS = {
    "dtype", "device", "shape", "ndim", "size", "dim", "numel", "layout", "element_size",
    "is_floating_point", "is_complex", "is_cuda", "is_cpu", "is_meta", "is_nested", "is_sparse",
    "is_quantized", "requires_grad", "requires_grad_", "grad", "__len__",
}  # fmt: skip


class RotatedWeight(Tensor):
    """Stands for W R, and computes it only when an operation needs the values."""

    _frozen: Tensor
    _compute: Callable[[], Tensor]

    @classmethod
    def standing_for(cls, frozen: Tensor, compute: Callable[[], Tensor]) -> "RotatedWeight":
        view = Tensor._make_subclass(cls, frozen.detach())
        view._frozen, view._compute = frozen, compute
        return view

    @classmethod
    def __torch_function__(
        cls, func: Any, types: Any, args: tuple = (), kwargs: dict | None = None
    ) -> Any:
        kwargs = kwargs or {}
        name = getattr(func, "__name__", "")
        is_assignment = name in ("__set__", "__setitem__")
        if name in ("__get__", "__set__"):
            name = func.__self__.__name__
        subject = args[0] if args else kwargs.get("tensor")
        if isinstance(subject, cls):
            if name in DESCRIPTIONS and args:
                return func(subject._frozen, *args[1:], **kwargs)
            if is_assignment or (name.endswith("_") and not name.endswith("__")):
                raise RuntimeError(
                    "The weight of a rotated layer is computed from its rotation, so a write to "
                    "it would be lost. Call merge_rotations(model) first."
                )
        args, kwargs = tree_map_only(cls, lambda view: view._compute(), (args, kwargs))
        return func(*args, **kwargs)
