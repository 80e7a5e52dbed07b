"""The layers of a transformers model that do not come from its pretrained checkpoint."""

import logging
from typing import Any

import torch
from torch import nn

from torch_slba.rotations.trained import is_rewritten, slots


def output_head(model: Any) -> set[nn.Module]:
    """The modules on top of a transformers model's body. Other models have none."""
    if not hasattr(model, "get_output_embeddings"):
        return set()
    outside = set(model.modules()) - set(getattr(model, "base_model", model).modules()) - {model}
    named = (model._modules.get(name) for name in ("score", "classifier"))
    tops = (top for top in (model.get_output_embeddings(), *named) if top is not None)
    return outside | {module for top in tops for module in top.modules()}


def newly_drawn(model: Any) -> set[str]:
    """The parameters that `from_pretrained` would not give again, from the model's checkpoint."""
    # A task's head may also have been replaced by hand.
    has_task_head = hasattr(model, "get_output_embeddings") and not model.get_output_embeddings()
    layers = output_head(model) if has_task_head else set()
    layers |= set(filter(is_rewritten, model.modules()))
    absent = _absent_from_checkpoint(model)
    return {
        name
        for name, slot in slots(model)
        if slot.is_parameter and not slot.is_quantized and (slot.module in layers or name in absent)
    }


def _absent_from_checkpoint(model: Any) -> set[str]:
    """Transformers knows how each architecture's keys are renamed, so it is asked, on no device."""
    if not getattr(model, "name_or_path", None):
        return set()
    config = type(model.config).from_dict(model.config.to_dict() | {"quantization_config": None})
    del config.quantization_config
    logger = logging.getLogger("transformers")
    level = logger.level
    try:
        logger.setLevel(logging.ERROR)
        with torch.random.fork_rng(devices=[]):
            _, report = type(model).from_pretrained(
                model.name_or_path,
                config=config,
                revision=getattr(model.config, "_commit_hash", None),
                local_files_only=True,
                device_map="meta",
                use_kernels=False,
                ignore_mismatched_sizes=True,
                output_loading_info=True,
            )
    except OSError:
        # The checkpoint is not on this machine, or the model was built from a configuration.
        return set()
    finally:
        logger.setLevel(level)
    return {*report["missing_keys"], *(key for key, *_ in report["mismatched_keys"])}
