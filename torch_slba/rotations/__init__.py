"""Orthogonal fine-tuning: trainable block-diagonal rotations on the inputs of frozen layers."""

from torch_slba.rotations.files import load_rotations, save_rotations
from torch_slba.rotations.layer import ON_ROTATION
from torch_slba.rotations.model import add_rotations, merge_rotations
from torch_slba.rotations.onload import onload_trainable
from torch_slba.rotations.peft_export import export_peft
from torch_slba.rotations.pretrained import watch_save_pretrained

ON_ROTATION.append(watch_save_pretrained)

__all__ = [
    "add_rotations",
    "export_peft",
    "load_rotations",
    "merge_rotations",
    "onload_trainable",
    "save_rotations",
]
