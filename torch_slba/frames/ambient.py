"""Points and fields as flat real vectors, where linear algebra applies."""

import torch
from torch import Tensor

from torch_slba.geometry import Geometry
from torch_slba.geometry.composite import block_coordinate_count, share_coordinates

# A chart's spare coordinates give singular values of the size of the point's constraint error.
_RANK_TOLERANCE = 1e-4


def real_rows(tensor: Tensor, leading_axes: int) -> Tensor:
    """Flatten all but the leading axes. A complex entry becomes two real ones."""
    if tensor.is_complex():
        tensor = torch.view_as_real(tensor.resolve_conj())
    return tensor.reshape(*tensor.shape[:leading_axes], -1)


def _tangent_rows(geometry: Geometry, points: Tensor) -> Tensor:
    """Rows that span the tangent space at each of ``points``, which has one leading axis."""
    shape = points.shape[1:]
    count = block_coordinate_count(geometry, shape, points.dtype)
    units = torch.eye(count, dtype=points.dtype.to_real(), device=points.device)
    coordinates = share_coordinates(geometry, shape, units.expand(len(points), -1, -1))
    return real_rows(geometry.tangent(points[:, None], coordinates), 2).nan_to_num(0.0, 0.0, 0.0)


def tangent_projector(geometry: Geometry, points: Tensor) -> Tensor:
    """The orthogonal projector onto each point's tangent space. It can be differentiated."""
    rows = _tangent_rows(geometry, points)
    return torch.linalg.pinv(rows, rtol=_RANK_TOLERANCE) @ rows
