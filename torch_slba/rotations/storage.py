"""Recognising weights that FSDP2 has sharded. It is never imported here."""

import sys

from torch import Tensor, nn


def is_sharded(tensor: Tensor | None) -> bool:
    distributed = sys.modules.get("torch.distributed.tensor")
    return distributed is not None and isinstance(tensor, distributed.DTensor)


def reshard(model: nn.Module) -> None:
    """Put the shards back: after a pass, FSDP2 leaves gathered copies that it later discards."""
    if (fsdp := sys.modules.get("torch.distributed.fsdp")) is not None:
        for module in model.modules():
            if isinstance(module, fsdp.FSDPModule):
                module.reshard()
