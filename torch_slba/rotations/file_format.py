"""The safetensors file that holds rotations.

| Since | Tensor or metadata     | Content                                                       |
|-------|------------------------|---------------------------------------------------------------|
| 1     | `NAME.rotation`        | The blocks of each rotated layer                              |
| 1     | `NAME.weight_sample`   | A few entries of its weight, to recognise the model by        |
| 1     | `weight_shapes` (JSON) | From each rotated layer to the shape of its weight            |
| 2     | `quantized` (JSON)     | The tensors whose samples were quantized                      |
| 2     | `trained/NAME`         | Each other parameter or buffer that was trained               |
| 2     | `trained` (JSON)       | From each of those to whether it required grad                |
| 2     | `frozen_samples`       | A row of samples for each parameter that the file lacks       |
| 2     | `frozen` (JSON)        | Their names                                                   |

The metadata also has `format` and `version`. Since version 2, an entry of a sample may be NaN.
A file that lies beside merged weights also has `NAME.merge_samples`: entries of W, and of W R.
"""

import json
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from torch_slba.geometry.base import on_manifold_tolerance
from torch_slba.rotations.blocks import orthogonality_error
from torch_slba.safe_writing import replacing_file

#: Of the file in a saved model's folder.
NAME = "rotations.safetensors"
#: Beside it, each merged weight as it was before, since a merge rounds.
UNROTATED_NAME = "unrotated.safetensors"
FORMAT = "torch_slba.rotations"
VERSIONS = ("1", "2")
_FAULTS_OF_METADATA = (LookupError, TypeError, AttributeError, json.JSONDecodeError)


@dataclass(frozen=True)
class SavedLayer:
    rotation: Tensor
    weight_shape: list[int]
    weight_sample: Tensor


@dataclass(frozen=True)
class Contents:
    layers: dict[str, SavedLayer]
    trained: dict[str, Tensor]
    requires_grad: dict[str, bool]
    frozen_samples: dict[str, Tensor]
    quantized: list[str]
    merge_samples: dict[str, Tensor] = field(default_factory=dict)
    #: From the file beside it, if there is one.
    unrotated: dict[str, Tensor] = field(default_factory=dict)


def write(contents: Contents, path: Path) -> None:
    if path.is_dir():
        raise IsADirectoryError(f"{path} is a folder. Name a file, such as rotations.safetensors.")
    tensors = {f"trained/{name}": tensor for name, tensor in contents.trained.items()}
    for name, layer in contents.layers.items():
        tensors[f"{name}.rotation"] = layer.rotation
        tensors[f"{name}.weight_sample"] = layer.weight_sample
    tensors |= {f"{name}.merge_samples": both for name, both in contents.merge_samples.items()}
    if contents.frozen_samples:
        tensors["frozen_samples"] = torch.stack([s.cpu() for s in contents.frozen_samples.values()])
    lists = {
        "weight_shapes": {name: layer.weight_shape for name, layer in contents.layers.items()},
        "quantized": contents.quantized,
        "trained": contents.requires_grad,
        "frozen": list(contents.frozen_samples),
    }
    metadata = {key: json.dumps(value) for key, value in lists.items()}
    data = serialized(tensors, metadata | {"format": FORMAT, "version": VERSIONS[-1]})
    path.parent.mkdir(parents=True, exist_ok=True)
    if contents.unrotated:
        _write_unrotated(contents.unrotated, path.with_name(UNROTATED_NAME))
    with replacing_file(path) as draft:
        draft.write_bytes(data)


def serialized(tensors: dict[str, Tensor], metadata: dict[str, str]) -> bytes:
    # safetensors refuses tensors that share memory, as tied weights do.
    copies = {
        name: tensor.detach().to("cpu", memory_format=torch.contiguous_format, copy=True)
        for name, tensor in tensors.items()
    }
    return _import_safetensors().torch.save(copies, metadata)


def _write_unrotated(weights: dict[str, Tensor], path: Path) -> None:
    tensors = {name: weight.detach().cpu().contiguous() for name, weight in weights.items()}
    with replacing_file(path) as draft:
        _import_safetensors().torch.save_file(tensors, draft)


def _read_unrotated(path: Path) -> dict[str, Tensor]:
    safetensors = _import_safetensors()
    try:
        return safetensors.torch.load_file(path) if path.is_file() else {}
    except safetensors.SafetensorError as error:
        raise ValueError(f"{path} is damaged ({error}). Copy it again, or delete it.") from error


def metadata_of(path: Path) -> dict[str, str]:
    with _import_safetensors().safe_open(path, framework="pt") as file:
        return file.metadata() or {}


def read(path: Path) -> Contents:
    safetensors = _import_safetensors()
    if not path.is_file():
        raise FileNotFoundError(f"{path} is not a file. Name one that save_rotations wrote.")
    try:
        with safetensors.safe_open(path, framework="pt") as file:
            metadata = file.metadata() or {}
            if metadata.get("format") != FORMAT:
                raise ValueError(f"{path} is not a rotations file from save_rotations.")
            if metadata.get("version") not in VERSIONS:
                raise ValueError(
                    f"{path} has format version {metadata.get('version')}, and this release "
                    f"reads up to version {VERSIONS[-1]}. Upgrade torch_slba."
                )
            if metadata["version"] == "1":
                metadata |= {"quantized": "[]", "trained": "{}", "frozen": "[]"}
            contents = _contents(file, metadata)
    except (safetensors.SafetensorError, *_FAULTS_OF_METADATA) as error:
        raise ValueError(f"{path} is damaged, or is not a rotations file: {error}") from error
    for name, layer in contents.layers.items():
        if not _is_orthogonal(layer.rotation):
            raise ValueError(f"{path} is damaged: the blocks for '{name}' are not orthogonal.")
    beside = _read_unrotated(path.with_name(UNROTATED_NAME)) if contents.merge_samples else {}
    return replace(contents, unrotated=beside)


def _contents(file: Any, metadata: dict[str, str]) -> Contents:
    shapes, quantized, requires_grad, frozen = (
        json.loads(metadata[key]) for key in ("weight_shapes", "quantized", "trained", "frozen")
    )
    get, keys = file.get_tensor, set(file.keys())
    samples = get("frozen_samples") if frozen else []
    return Contents(
        layers={
            name: SavedLayer(get(f"{name}.rotation"), shape, get(f"{name}.weight_sample"))
            for name, shape in shapes.items()
        },
        trained={name: get(f"trained/{name}") for name in requires_grad},
        requires_grad=requires_grad,
        frozen_samples={name: samples[row] for row, name in enumerate(frozen)},
        quantized=quantized,
        merge_samples={
            name: get(key) for name in shapes if (key := f"{name}.merge_samples") in keys
        },
    )


def _is_orthogonal(blocks: Tensor) -> bool:
    if blocks.ndim != 3 or blocks.shape[1] != blocks.shape[2] or blocks.numel() == 0:
        return False
    # The file may have been cast to half precision since it was written.
    return orthogonality_error(blocks.double()) <= on_manifold_tolerance(torch.bfloat16)


def _import_safetensors() -> Any:
    try:
        import safetensors.torch
    except ImportError as error:
        raise ImportError(
            "Saving and loading rotations needs safetensors: install torch_slba's `rotations` "
            "extra, or run `pip install safetensors`."
        ) from error
    return safetensors
