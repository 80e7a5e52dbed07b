import gc
import os
from contextlib import nullcontext

import pytest
import torch

from torch_slba.evaluation.modules import wrapping_calls

# TRL reports each trainer that is built, unless this is set before it is imported.
os.environ["HF_HUB_DISABLE_TELEMETRY"] = "1"

# The tests use small tensors, and run in parallel processes.
torch.set_num_threads(1)


@pytest.fixture(autouse=True)
def seeded():
    torch.manual_seed(0)


@pytest.fixture(autouse=True)
def wrapped_once(request):
    """Wrapping Module.__call__ updates all subclasses, and the tests import thousands of them."""
    with nullcontext() if request.node.get_closest_marker("plain_calls") else wrapping_calls():
        yield


def pytest_collection_finish():
    # Else each full collection of garbage walks all that the test modules have imported.
    gc.freeze()


def pytest_addoption(parser):
    parser.addoption(
        "--device",
        help="Run tests/devices on this accelerator, such as cuda, or on two: cuda:0,cuda:1.",
    )
