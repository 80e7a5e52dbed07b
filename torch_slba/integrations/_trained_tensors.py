"""The trained tensors that `Trainer` would not get back from its own checkpoint.

Transformers saves some models under other keys (ViT) or in other shapes (fused experts), and
`Trainer` passes over those when it loads. PEFT saves the adapter alone, without running statistics
or layers unfrozen by hand. So a checkpoint gets one more file, keyed by the live model's names.
"""

from pathlib import Path

import torch
from safetensors import SafetensorError, safe_open
from safetensors.torch import load_file, save_file
from torch import Tensor, nn

FILE_NAME = "trained.safetensors"


def save_trained(model: nn.Module, folder: Path) -> None:
    """Write what training can change, unless the model's own files hold it as it is."""
    missing = _running_statistics(model)
    missing.update({name: p for name, p in model.named_parameters() if p.requires_grad})
    for path in folder.glob("model*.safetensors"):
        with safe_open(path, "pt") as stored:
            for name in missing.keys() & stored.keys():
                if torch.equal(stored.get_tensor(name).to(missing[name].device), missing[name]):
                    del missing[name]
    (folder / FILE_NAME).unlink(missing_ok=True)
    if missing:
        save_file({name: _on_host(tensor) for name, tensor in missing.items()}, folder / FILE_NAME)


@torch.no_grad()
def load_trained(model: nn.Module, folder: Path) -> None:
    path = folder / FILE_NAME
    if not path.is_file():
        return
    try:
        saved = load_file(path)
    except SafetensorError as error:
        raise ValueError(f"{path} is damaged ({error}). Resume from another checkpoint.") from error
    live = dict(model.named_parameters()) | dict(model.named_buffers())
    for name, tensor in saved.items():
        if name not in live or live[name].shape != tensor.shape:
            raise ValueError(
                f"{path} holds '{name}' of shape {tuple(tensor.shape)}, and this model does not. "
                "Build the model as it was built for that run."
            )
    for name, tensor in saved.items():
        live[name].copy_(tensor)


def _running_statistics(model: nn.Module) -> dict[str, Tensor]:
    saved_names = model.state_dict().keys()
    return {
        name: buffer
        for name, buffer in model.named_buffers()
        # A matrix of integers is a quantized layer's frozen weight.
        if name in saved_names and (buffer.is_floating_point() or buffer.ndim < 2)
    }


def _on_host(tensor: Tensor) -> Tensor:
    # Safetensors refuses tensors that share memory, as the weights of an LSTM do.
    return tensor.detach().to("cpu", copy=True, memory_format=torch.contiguous_format)
