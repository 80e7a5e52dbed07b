import pytest
import torch

# The tests use small tensors, and run in parallel processes.
torch.set_num_threads(1)


@pytest.fixture(autouse=True)
def seeded():
    torch.manual_seed(0)
