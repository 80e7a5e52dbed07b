"""Imports geoopt without its deprecation warnings, which `python -W error` would raise."""

import warnings

# First, so that the filters which torch adds outlast the block below.
import torch  # noqa: F401

with warnings.catch_warnings():
    warnings.filterwarnings("ignore", ".*torch.jit.script", DeprecationWarning)
    import geoopt  # noqa: F401
