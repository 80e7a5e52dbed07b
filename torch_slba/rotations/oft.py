"""Rotations in the form of PEFT's orthogonal fine-tuning (OFT)."""

import json
import re
import sys
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from torch_slba.rotations.blocks import DRIFT_TOLERANCE, orthogonality_error
from torch_slba.rotations.direct_reads import is_read_directly
from torch_slba.rotations.file_format import metadata_of, serialized
from torch_slba.rotations.samples import ROUNDING_TOLERANCE
from torch_slba.safe_writing import replacing_files

CONFIG, WEIGHTS = "adapter_config.json", "adapter_model.safetensors"
_PREFIX = "base_model.model."
_PART_OF_MODEL = "part_of_model"
# PEFT's solve in float32 errs by about ε times Q's size, which has no bound near a half turn.
_LARGEST_COORDINATE = 1e3


class UnfitError(ValueError):
    """Its text says why no adapter computes what the model does."""


class Adapter(NamedTuple):
    config: dict[str, Any]
    tensors: dict[str, Tensor]


def adapter_of(
    model: nn.Module, rotations: dict[str, Tensor], replaced: dict[str, dict[str, Tensor]]
) -> Adapter:
    """From the blocks of each layer to rotate, and the tensors of each layer to replace whole."""
    uses = Counter(module for _, module in model.named_modules(remove_duplicate=False))
    tensors = {f"{name}.{key}": v for name, own in replaced.items() for key, v in own.items()}
    for name, blocks in rotations.items():
        layer: Any = model.get_submodule(name)
        if not isinstance(layer, nn.Linear):
            kind = layer.original_class.__name__
            raise UnfitError(f"'{name}' is a {kind}, and OFT rotates only a Linear's inputs")
        if not name:
            raise UnfitError("it adapts the layers inside a model, and this one is a single layer")
        if uses[layer] > 1:
            raise UnfitError(f"'{name}' has another name too, under which it would not be rotated")
        if is_read_directly(model, name):
            raise UnfitError(
                f"the model's code can read the weight of '{name}' and skip the layer. If it "
                "always calls the layer, run the model once to show that"
            )
        tensors[f"{name}.oft_R.weight"] = _cayley_coordinates(name, blocks)
    if len(sizes := {blocks.shape[-1] for blocks in rotations.values()}) > 1:
        raise UnfitError(f"an adapter has one block size, and this model has {sorted(sizes)}")
    config = {
        "peft_type": "OFT",
        "base_model_name_or_path": getattr(model, "name_or_path", None) or None,
        "auto_mapping": {
            "base_model_class": type(model).__name__,
            "parent_library": type(model).__module__,
        },
        # A list would also match every name that ends in one of these.
        "target_modules": "|".join(map(re.escape, rotations)),
        "modules_to_save": list(replaced) or None,
        "r": 0,
        "oft_block_size": sizes.pop(),
        # The default is a series that is not orthogonal.
        "use_cayley_neumann": False,
        "inference_mode": True,
    }
    return Adapter(config, {_PREFIX + name: value for name, value in tensors.items()})


def write(adapter: Adapter, folder: Path, is_part_of_model: bool = False) -> None:
    data = serialized(adapter.tensors, {"format": "pt", _PART_OF_MODEL: str(is_part_of_model)})
    with replacing_files(folder, CONFIG) as drafts:
        (drafts / WEIGHTS).write_bytes(data)
        (drafts / CONFIG).write_text(json.dumps(adapter.config, indent=2), "utf-8")


def is_part_of_model(folder: Path) -> bool:
    """Whether the folder has an adapter that `save_pretrained` wrote with the model beside it."""
    path = folder / WEIGHTS
    return path.is_file() and metadata_of(path).get(_PART_OF_MODEL) == "True"


@contextmanager
def taken_off(model: Any, rotations: dict[str, Tensor]) -> Iterator[None]:
    """Remove an adapter that holds these same rotations. It comes back if the block raises."""
    peft = sys.modules.get("peft.tuners.tuners_utils")
    adapted = {
        n: m for n, m in model.named_modules() if peft and isinstance(m, peft.BaseTunerLayer)
    }
    if not (adapted and all(_holds(m, rotations.get(name)) for name, m in adapted.items())):
        yield
        return
    try:
        for name, wrapper in adapted.items():
            model.set_submodule(name, wrapper.base_layer)
        yield
    except BaseException:
        for name, wrapper in adapted.items():
            model.set_submodule(name, wrapper)
        raise
    vars(model).pop("peft_config", None)
    model._hf_peft_config_loaded = False


def _holds(wrapper: Any, blocks: Tensor | None) -> bool:
    if blocks is None or len(getattr(wrapper, "oft_R", ())) != 1:
        return False
    own, wanted = (
        next(wrapper.oft_R.parameters()).float().cpu(),
        _cayley_coordinates("", blocks).float(),
    )
    return own.shape == wanted.shape and torch.allclose(own, wanted, ROUNDING_TOLERANCE, 1e-6)


def _cayley_coordinates(name: str, blocks: Tensor) -> Tensor:
    """The strict upper triangle of each Q, where PEFT's (I − Q)(I + Q)⁻¹ is our Rᵀ.

    The transpose is because PEFT multiplies rows: x R where we have R x.
    """
    wide = blocks.detach().cpu().double()
    if not (error := orthogonality_error(wide)) <= DRIFT_TOLERANCE:
        raise UnfitError(
            f"the blocks of '{name}' are off orthogonal by {error:.2g}, as after averaging, "
            "until you call `proj_()` on each rotation"
        )
    size = wide.shape[-1]
    identity = torch.eye(size, dtype=wide.dtype, device=wide.device)
    skew, singular = torch.linalg.solve_ex(identity + wide.mT, identity - wide.mT)
    if singular.any() or not skew.abs().max() <= _LARGEST_COORDINATE:
        raise UnfitError(f"'{name}' has a reflection or a half turn, which no Cayley map gives")
    rows, columns = torch.triu_indices(size, size, 1, device=wide.device)
    return ((skew - skew.mT) / 2)[:, rows, columns].to(blocks.dtype)
