"""The factors that stand in for those of `torch.linalg.qr`."""

import pytest
import torch

from torch_slba.layerwise.numerics.cholesky_qr import gram_root, orthonormal_rows


def rows_of(rank):
    """Their lengths differ by twelve orders of magnitude, and one is zero."""
    rows = torch.randn(3, 16, rank) @ torch.randn(3, rank, 40) * torch.logspace(-6, 6, 16)[:, None]
    return rows.index_fill(1, torch.tensor(5), 0)


@pytest.mark.parametrize("rank", [1, 4, 40])
def test_the_root_gives_the_gram_matrix(rank):
    rows = rows_of(rank)
    root, lengths = gram_root(rows), rows.norm(dim=2, keepdim=True)
    assert ((root @ root.mT - rows @ rows.mT).abs() <= 2e-5 * lengths * lengths.mT).all()


@pytest.mark.parametrize("rank", [1, 4, 40])
def test_the_basis_has_full_rank_and_spans_the_rows(rank):
    rows = rows_of(rank)
    basis = orthonormal_rows(rows)
    singular = torch.linalg.svdvals(basis)
    assert singular.min() > 0.5 and singular.max() < 1.001
    assert ((rows - rows @ basis.mT @ basis).norm(dim=2) <= 2e-3 * rows.norm(dim=2)).all()
