import functools

import pytest

from torch_slba import SLBA, AdaptiveSLBA


@pytest.fixture(params=["fixed", "adaptive"])
def make(request):
    """Builds each optimizer in turn, at a rate that suits the small problems here."""
    if request.param == "fixed":
        return functools.partial(SLBA, lr=0.005, seed=0)
    return functools.partial(AdaptiveSLBA, seed=0)
