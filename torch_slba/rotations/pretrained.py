"""Making transformers' `save_pretrained` write a rotated model as it was trained.

`from_pretrained` builds plain layers. So the folder gets each weight with its rotation merged in,
and a PEFT adapter for the weights that cannot take the product. The rotations are also saved by
themselves, and `load_rotations` takes them out of either form again.
"""

import functools
import inspect
import sys
import warnings
from collections.abc import Callable
from dataclasses import replace
from importlib.util import find_spec
from pathlib import Path
from typing import Any

from torch import Tensor

from torch_slba.rotations import file_format, oft
from torch_slba.rotations.files import contents_of
from torch_slba.rotations.layer import RotatedLayer
from torch_slba.rotations.merging import merge_samples, tied_to
from torch_slba.rotations.model import rotated_layers
from torch_slba.rotations.offload import find_offloads
from torch_slba.rotations.quantized import is_quantized
from torch_slba.rotations.storage import is_sharded


class UnsavableError(ValueError):
    """No folder that transformers opens can hold the model."""

    def __init__(self, reason: str) -> None:
        super().__init__(
            f"from_pretrained could not open this model as it was trained: {reason}. Call "
            "save_rotations, load the model plainly, then load_rotations and save that one."
        )


def watch_save_pretrained() -> None:
    """Extend the method, if transformers is loaded. A model without rotations is saved as ever.

    It has to be the class's: rotations may be added to a part, and the whole model be saved.
    """
    modeling = sys.modules.get("transformers.modeling_utils")
    if modeling is None or hasattr(modeling.PreTrainedModel.save_pretrained, "saves_rotations"):
        return
    original = modeling.PreTrainedModel.save_pretrained

    @functools.wraps(original)
    def save_pretrained(self: Any, *args: Any, **kwargs: Any) -> Any:
        call = inspect.signature(original).bind(self, *args, **kwargs)
        given = call.arguments
        if rotated_layers(self):
            return _save_rotated(self, given, lambda: original(*call.args, **call.kwargs))
        result = original(self, *args, **kwargs)
        if given.get("is_main_process", True) and not _has_adapters(self):
            _remove_earlier_adapter(Path(given["save_directory"]))
        return result

    vars(save_pretrained)["saves_rotations"] = True
    modeling.PreTrainedModel.save_pretrained = save_pretrained


def _save_rotated(model: Any, arguments: dict[str, Any], save: Callable[[], Any]) -> Any:
    """Everything that can be refused is computed before anything is written."""
    folder = Path(arguments["save_directory"])
    if _has_adapters(model):
        raise UnsavableError("it has a PEFT adapter too, and transformers saves only that")
    if (folder / oft.CONFIG).exists() and not oft.is_part_of_model(folder):
        raise ValueError(
            f"{folder} holds an adapter, which from_pretrained would put on top of this model. "
            "Save the model in another folder."
        )
    contents, given = contents_of(model), arguments.get("state_dict")
    state = dict(model.state_dict() if given is None else given)
    unrotated = _merge_into(state, model)
    samples = {name: merge_samples(w, state[f"{name}.weight"]) for name, w in unrotated.items()}
    contents = replace(contents, merge_samples=samples, unrotated=unrotated)
    unmerged = {
        name: saved.rotation
        for name, saved in contents.layers.items()
        if f"{name}.rotation" in state
    }
    adapter = _adapter_for(model, unmerged, arguments) if unmerged else None

    arguments["state_dict"] = state
    # With a quantizer, transformers ignores the argument and asks the model.
    vars(model)["state_dict"] = state.copy
    try:
        result = save()
    finally:
        del vars(model)["state_dict"]
    if arguments.get("is_main_process", True):
        _remove_earlier_adapter(folder)
        file_format.write(contents, folder / file_format.NAME)
        if adapter is not None:
            oft.write(adapter, folder, is_part_of_model=True)
    return result


def _merge_into(state: dict[str, Tensor], model: Any) -> dict[str, Tensor]:
    """Replace each weight that can take its rotation. Returns those weights as they were."""
    offloads, unrotated = find_offloads(model), {}
    ties = getattr(model, "all_tied_weights_keys", None) or {}
    merged: dict[RotatedLayer, Tensor] = {}
    for name, layer in model.named_modules(remove_duplicate=False):
        key = f"{name}.weight"
        if not isinstance(layer, RotatedLayer) or key not in state:
            continue
        weight = state[key]
        # An offloaded weight has no memory by which to tell a tie.
        is_tied = key in {*ties, *ties.values()} if weight.is_meta else tied_to(layer, model)
        if is_quantized(layer) or is_sharded(weight) or is_tied:
            continue
        if layer not in merged:
            weight = offloads[layer].fetch("weight") if weight.is_meta else weight
            rotation = state.get(f"{name}.rotation", layer.rotation)
            rotation = offloads[layer].fetch("rotation") if rotation.is_meta else rotation
            # On the host, since the device may have no room for a second model.
            merged[layer] = layer.product(weight, rotation).cpu()
            unrotated[name] = weight
        state[key] = merged[layer]
        state.pop(f"{name}.rotation", None)
    return unrotated


def _adapter_for(
    model: Any, rotations: dict[str, Tensor], arguments: dict[str, Any]
) -> oft.Adapter:
    cause = (
        f"the weight of '{next(iter(rotations))}' is quantized, tied or sharded, so its rotation"
    )
    if find_spec("peft") is None:
        raise UnsavableError(f"{cause} needs PEFT, which `pip install peft` brings")
    if arguments.get("push_to_hub"):
        raise UnsavableError(f"{cause} needs an adapter, which only model.push_to_hub() uploads")
    try:
        adapter = oft.adapter_of(model, rotations, {})
    except oft.UnfitError as error:
        raise UnsavableError(f"{cause} needs an adapter, but {error}") from None
    # With no path in it, the warning shows once for all the checkpoints of a run.
    warnings.warn(
        f"In this folder, {cause} is a PEFT adapter. Install PEFT wherever the folder is opened, "
        "or from_pretrained leaves that rotation out.",
        stacklevel=4,
    )
    return adapter


def _has_adapters(model: Any) -> bool:
    return getattr(model, "_hf_peft_config_loaded", False)


def _remove_earlier_adapter(folder: Path) -> None:
    """That of the model which was replaced would be put on top of the new one."""
    if oft.is_part_of_model(folder):
        (folder / oft.CONFIG).unlink(missing_ok=True)
        (folder / oft.WEIGHTS).unlink()
