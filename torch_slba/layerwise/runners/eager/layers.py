"""The table of layers: the torch calls that are linear in a weight and a bias."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from torch_slba.layerwise.contracts.foreign import ForeignLayer, foreign_product
from torch_slba.layerwise.contracts.sites import Kind

#: Up to this width, a layer's outputs can be measured one by one, or kept for each example.
NARROW_WIDTH = 128


class Use(NamedTuple):
    """One torch call, read as a layer."""

    kind: Kind
    weight: Tensor | None
    bias: Tensor | None
    argument: Tensor
    #: Gives what the weight multiplies: the rows' axes, and then the features' axes.
    inputs: Callable[[], Tensor]
    #: The axis of the output that holds its features.
    axis: int = -1
    #: Independent maps that lie side by side, as in a grouped convolution.
    groups: int = 1


def read_use(
    function: Any, args: tuple, kwargs: dict[str, Any], is_first_trained: bool = False
) -> Use | None:
    """``is_first_trained`` says whether the first argument is a trained parameter."""
    reader = _READERS.get(function)
    if reader is _matmul and is_first_trained:
        reader = _matmul_from_left
    try:
        use = None if reader is None else reader(*args, **kwargs)
    except TypeError:
        # A rare form of the call, such as one with ``out=``.
        return None
    return use if use is not None and is_plain(use.argument) else None


def is_plain(tensor: Any) -> bool:
    """Whether it is a dense, real tensor whose rows can be kept beyond the call."""
    return (
        (type(tensor) is Tensor or _is_plain_subclass(type(tensor)))
        and tensor.layout == torch.strided
        and tensor.numel() > 0
        and not (tensor.is_nested or tensor.is_complex())
        and not torch._C._functorch.is_functorch_wrapped_tensor(tensor)
    )


def _is_plain_subclass(kind: type) -> bool:
    """Whether it only labels a tensor, and leaves its storage and its arithmetic to torch."""
    if not issubclass(kind, Tensor) or issubclass(kind, nn.Parameter):
        return False
    overridden = ("__torch_dispatch__", "__torch_function__")
    own = kind.__mro__[: kind.__mro__.index(Tensor)]
    return not any(name in vars(each) for each in own for name in overridden)


def _linear(input: Tensor, weight: Tensor, bias: Tensor | None = None) -> Use | None:
    return Use(Kind.MATRIX, weight, bias, input, lambda: input) if weight.ndim == 2 else None


def _addmm(input: Tensor, mat1: Tensor, mat2: Tensor) -> Use:
    bias = input if input.shape == mat2.shape[1:] else None
    return Use(Kind.TRANSPOSED, mat2, bias, mat1, lambda: mat1)


def _matmul(input: Tensor, other: Tensor) -> Use | None:
    return Use(Kind.TRANSPOSED, other, None, input, lambda: input) if other.ndim == 2 else None


def _matmul_from_left(input: Tensor, other: Tensor) -> Use | None:
    if input.ndim != 2 or other.ndim < 2:
        return None
    return Use(Kind.MATRIX, input, None, other, lambda: other.mT, axis=-2)


def _convolution(
    input: Tensor,
    weight: Tensor,
    bias: Tensor | None = None,
    stride: Any = 1,
    padding: Any = 0,
    dilation: Any = 1,
    groups: int = 1,
) -> Use:
    patches = partial(_patches, input, weight.shape[2:], stride, padding, dilation)
    return Use(Kind.MATRIX, weight, bias, input, patches, axis=1 - weight.ndim, groups=groups)


def _patches(image: Tensor, kernel: torch.Size, stride: Any, padding: Any, dilation: Any) -> Tensor:
    """A view shaped (examples, positions..., channels, kernel...)."""
    axes = len(kernel)

    def per_axis(value: Any) -> list[int]:
        return ([value] * axes if isinstance(value, int) else list(value) * axes)[:axes]

    strides, dilations = per_axis(stride), per_axis(dilation)
    reaches = [step * (size - 1) for step, size in zip(dilations, kernel, strict=True)]
    if padding == "same":
        sides = [(reach // 2, reach - reach // 2) for reach in reaches]
    else:
        sides = [(side, side) for side in per_axis(0 if padding == "valid" else padding)]
    patches = F.pad(image, [side for pair in reversed(sides) for side in pair])
    first = image.ndim - axes
    for axis in range(axes):
        patches = patches.unfold(first + axis, reaches[axis] + 1, strides[axis])
        patches = patches[..., :: dilations[axis]]
    return patches.movedim(first - 1, first - 1 + axes)


def _foreign(layer: ForeignLayer, input: Tensor, weight: Any, bias: Any, _: Any) -> Use:
    if (window := layer.window) is None:
        return Use(layer.kind, weight, bias, input, lambda: input)

    def patches() -> Tensor:
        return _patches(window.padded(input), window.kernel, window.strides, 0, window.dilations)

    return Use(layer.kind, weight, bias, input, patches, layer.rotated_axis, window.groups)


def _embedding(
    input: Tensor, weight: Tensor, padding_idx: int | None = None, *_: Any, **__: Any
) -> Use:
    def tokens() -> Tensor:
        """The padding token is given as -1."""
        if padding_idx is None:
            return input[..., None]
        return input.masked_fill(input == padding_idx % len(weight), -1)[..., None]

    return Use(Kind.TABLE, weight, None, input, tokens)


def _lookup(table: Tensor, index: Any) -> Use | None:
    """``table[index]``, as embeddings on a manifold are often written."""
    if table.ndim != 2 or not is_plain(index) or not index.ndim:
        return None
    if index.dtype not in (torch.long, torch.int):
        return None
    return Use(Kind.TABLE, table, None, index, lambda: index[..., None] % len(table))


def _index_select(input: Tensor, dim: int, index: Tensor) -> Use | None:
    return _lookup(input, index) if dim == 0 else None


def _gain(
    weight: Tensor | None,
    bias: Tensor | None,
    argument: Tensor,
    normalized: Callable[[], Tensor],
    axis: int,
) -> Use | None:
    vector = bias if weight is None else weight
    if vector is None or vector.ndim != 1:
        return None
    return Use(
        Kind.GAIN, weight, bias, argument, lambda: normalized().movedim(axis, -1), axis, len(vector)
    )


def _layer_norm(
    input: Tensor, normalized_shape: Any, weight: Any = None, bias: Any = None, eps: float = 1e-5
) -> Use | None:
    return _gain(weight, bias, input, partial(F.layer_norm, input, normalized_shape, eps=eps), -1)


def _rms_norm(
    input: Tensor, normalized_shape: Any, weight: Any = None, eps: float | None = None
) -> Use | None:
    return _gain(weight, None, input, partial(F.rms_norm, input, normalized_shape, eps=eps), -1)


def _group_norm(
    input: Tensor, num_groups: int, weight: Any = None, bias: Any = None, eps: float = 1e-5
) -> Use | None:
    return _gain(weight, bias, input, partial(F.group_norm, input, num_groups, eps=eps), 1)


def _batch_norm(
    input: Tensor,
    running_mean: Tensor | None,
    running_var: Tensor | None,
    weight: Any = None,
    bias: Any = None,
    training: bool = False,
    momentum: float = 0.1,
    eps: float = 1e-5,
) -> Use | None:
    statistics = (None, None) if training else (running_mean, running_var)
    normalized = partial(F.batch_norm, input, *statistics, training=training, eps=eps)
    return _gain(weight, bias, input, normalized, 1)


def _instance_norm(
    input: Tensor,
    running_mean: Tensor | None = None,
    running_var: Tensor | None = None,
    weight: Any = None,
    bias: Any = None,
    use_input_stats: bool = True,
    momentum: float = 0.1,
    eps: float = 1e-5,
) -> Use | None:
    if use_input_stats:
        return _gain(weight, bias, input, partial(F.instance_norm, input, eps=eps), 1)
    return _batch_norm(input, running_mean, running_var, weight, bias, eps=eps)


def _elementwise(is_product: bool, input: Any, other: Any) -> Use | None:
    """A vector that multiplies, or is added to, each row of a batch."""
    if not (isinstance(input, Tensor) and isinstance(other, Tensor)):
        return None
    vector, rows = sorted((input, other), key=lambda tensor: tensor.ndim)
    if rows.ndim < 2 or vector.shape != rows.shape[-1:] or math.prod(vector.shape) < 2:
        return None
    weight, bias = (vector, None) if is_product else (None, vector)
    return _gain(weight, bias, rows, lambda: rows, -1)


_READERS: dict[Any, Callable[..., Use | None]] = {
    F.linear: _linear,
    foreign_product: _foreign,
    F.embedding: _embedding,
    Tensor.__getitem__: _lookup,
    **dict.fromkeys((torch.index_select, Tensor.index_select), _index_select),
    F.layer_norm: _layer_norm,
    F.rms_norm: _rms_norm,
    F.group_norm: _group_norm,
    F.batch_norm: _batch_norm,
    F.instance_norm: _instance_norm,
    **dict.fromkeys((torch.addmm, Tensor.addmm), _addmm),
    **dict.fromkeys((torch.matmul, torch.mm, Tensor.matmul, Tensor.mm, Tensor.__matmul__), _matmul),
    **dict.fromkeys((F.conv1d, F.conv2d, F.conv3d), _convolution),
    **dict.fromkeys((torch.mul, Tensor.mul), partial(_elementwise, True)),
    **dict.fromkeys((torch.add, Tensor.add), partial(_elementwise, False)),
}
#: The products with a matrix.
PRODUCTS = frozenset(
    f for f, read in _READERS.items() if read in (_linear, _addmm, _matmul, _foreign)
)
