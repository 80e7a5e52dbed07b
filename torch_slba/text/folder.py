"""The folder that `tune` and `teach` write."""

import json
import re
import shutil
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

from torch import Tensor

from torch_slba.safe_writing import remove_drafts, replacing_files, scratch_folder
from torch_slba.text.errors import InputError, explained
from torch_slba.text.models import import_transformers

CHECKPOINT = "unfinished_run.pt"
#: Beside the files of `save_pretrained`, if the model is a classifier.
DESCRIPTION = "classifier.json"
_CONFIG = "config.json"
# They prepare a model's images and sounds, and neither it nor its tokenizer saves them.
_PROCESSORS = (
    "processor_config.json",
    "preprocessor_config.json",
    "video_preprocessor_config.json",
)
# Left over from another model or an adapter, these would be loaded with the new one.
_MODEL_FILES = (
    _CONFIG, DESCRIPTION, *_PROCESSORS, "generation_config.json", "model.safetensors",
    "model-?????-of-?????.safetensors", "model.safetensors.index.json", "pytorch_model*.bin",
    "pytorch_model.bin.index.json", "adapter_config.json", "adapter_model.*", "modules.json",
    "tokenizer.json", "tokenizer_config.json", "tokenizer.model", "spiece.model", "vocab.json",
    "vocab.txt", "merges.txt", "special_tokens_map.json", "added_tokens.json",
    "chat_template.jinja", "chat_template.json", "additional_chat_templates/*.jinja",
)  # fmt: skip


def check_output(output: Path, model: str, overwrite: bool) -> None:
    if output.exists() and not output.is_dir():
        raise InputError(f"--output {output} is a file. Name a folder.")
    if output.resolve() == Path(model).resolve():
        raise InputError(f"--output {output} is the model to tune. Name another folder.")
    found = [path.name for pattern in _MODEL_FILES for path in output.glob(pattern)]
    if found and not (overwrite or (output / CHECKPOINT).exists()):
        raise InputError(
            f"{output} holds a model already, or a part of one such as an adapter ({found[0]}). "
            "Choose another --output, or give --overwrite."
        )


def make_writable(folder: Path) -> None:
    """Find out before training, and not after, if the folder cannot be written."""
    folder.mkdir(parents=True, exist_ok=True)
    tempfile.TemporaryFile(dir=folder).close()


def claim(folder: Path) -> None:
    make_writable(folder)
    remove_drafts(folder)


def try_saving(folder: Path, write: Callable[[Path], None]) -> None:
    """Only writing the whole model shows that transformers agrees to, and that there is room."""
    cure = "Nothing was trained. Make room, or choose another --output or --model."
    with explained(f"Cannot write the model to {folder}", cure), scratch_folder(folder) as scratch:
        write(scratch)


def save_model(folder: Path, write: Callable[[Path], None]) -> None:
    cure = "Any model that was there is whole. Make room, and run the same command to finish."
    with (
        explained(f"Cannot write the model to {folder}", cure),
        replacing_files(folder, _CONFIG, _MODEL_FILES) as drafts,
    ):
        write(drafts)


def write_whole(model: Any, tokenizer: Any, folder: Path) -> None:
    """A model that generates, with all that its own folder has and transformers did not load."""
    settings = model.generation_config
    # Published settings often fail the check that transformers makes only when it saves them.
    model.generation_config = type(settings)()
    try:
        model.save_pretrained(folder, state_dict=_unloaded_tensors(model) | model.state_dict())
    finally:
        model.generation_config = settings
    settings.to_json_file(folder / "generation_config.json")
    tokenizer.save_pretrained(folder)
    for name in _PROCESSORS:
        if source := _file_of(model, name):
            shutil.copyfile(source, folder / name)


def _unloaded_tensors(model: Any) -> dict[str, Tensor]:
    """Such as the layers that predict several tokens at once, which only other runtimes read."""
    from safetensors import safe_open

    index = _file_of(model, "model.safetensors.index.json")
    names = json.loads(Path(index).read_bytes())["weight_map"].values() if index else []
    ignored, own = model._keys_to_ignore_on_load_unexpected or (), model.state_dict().keys()
    tensors = {}
    for path in filter(None, (_file_of(model, name) for name in {*names} or ["model.safetensors"])):
        with safe_open(path, "pt") as file:
            for key in file.keys() - own:
                is_unused = key in model.unused_keys or any(re.search(p, key) for p in ignored)
                if is_unused and f"{model.base_model_prefix}.{key}" not in own:
                    tensors[key] = file.get_tensor(key)
    return tensors


def _file_of(model: Any, name: str) -> str | None:
    find = import_transformers().utils.cached_file
    return find(
        model.name_or_path,
        name,
        _raise_exceptions_for_missing_entries=False,
        _raise_exceptions_for_connection_errors=False,
    )
