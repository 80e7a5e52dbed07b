"""Large batches of small square points take their own way through the Cayley transform."""

import geoopt
import pytest
import torch

from torch_slba.geometry import geometry_for
from torch_slba.geometry.elimination import invert_without_pivoting, suits_elimination
from torch_slba.manifolds import SpecialOrthogonal, Unitary


@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128])
@pytest.mark.parametrize("batch", [(), (1,), (3, 5)])
def test_elimination_agrees_with_lapack_and_leaves_its_argument(dtype, batch):
    torch.manual_seed(0)
    square = torch.randn(*batch, 9, 9, dtype=dtype)
    matrices = torch.eye(9) + 3 * (square - square.mH)
    before = matrices.clone()
    torch.testing.assert_close(invert_without_pivoting(matrices), torch.linalg.inv(before))
    assert torch.equal(matrices, before)


@pytest.mark.parametrize("size", [8, 16, 32])
@pytest.mark.parametrize("length", [0.01, 100.0])
@pytest.mark.parametrize(
    ("manifold", "dtype"),
    [
        (geoopt.Stiefel(), torch.float32),
        (SpecialOrthogonal(), torch.float32),
        (Unitary(), torch.complex64),
    ],
)
def test_a_point_moves_in_a_large_batch_as_it_does_alone(manifold, dtype, length, size):
    torch.manual_seed(0)
    geometry = geometry_for(manifold)
    points = geometry.project(torch.randn(2**16 // size**2, size, size, dtype=dtype))
    count = geometry.coordinate_count(points.shape[1:], dtype)
    coordinates = length * torch.randn(2, len(points), count)
    coordinates[1, 0, 0] = torch.nan
    assert suits_elimination(points) and not suits_elimination(points[1:5])

    moved = geometry.move(points, coordinates)
    torch.testing.assert_close(moved[:, 1:5], geometry.move(points[1:5], coordinates[:, 1:5]))
    assert geometry.constraint_error(moved[:, 1:]) < 2e-5
