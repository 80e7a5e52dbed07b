"""Telling which of a model's other tensors were trained beside its rotations."""

from collections.abc import Iterator
from dataclasses import dataclass

from torch import Tensor, nn

from torch_slba.rotations.layer import RotatedLayer
from torch_slba.rotations.offload import Offload
from torch_slba.rotations.quantized import is_dynamic, is_quantized
from torch_slba.rotations.samples import sample_of, unchanged

# An attribute of each module, so that it follows copies and survives wrappers that rename. It
# holds a sample of each of the module's tensors, or None for one that is known to be trained.
_START = "_samples_before_rotations"
_REWRITTEN = "_weight_was_rewritten"


@dataclass(frozen=True)
class Slot:
    """Where a module keeps a parameter or a buffer."""

    module: nn.Module
    name: str

    @property
    def tensor(self) -> Tensor:
        tensor = self.module._parameters.get(self.name, self.module._buffers.get(self.name))
        assert tensor is not None
        return tensor

    @property
    def is_parameter(self) -> bool:
        return self.name in self.module._parameters

    @property
    def is_quantized(self) -> bool:
        return self.name == "weight" and is_quantized(self.module)


def slots(model: nn.Module) -> Iterator[tuple[str, Slot]]:
    """All that `state_dict` would hold but the rotations, by name."""
    for prefix, module in model.named_modules():
        if is_dynamic(type(module)):
            yield f"{prefix}.weight" if prefix else "weight", Slot(module, "weight")
        for name, tensor in (module._parameters | module._buffers).items():
            is_rotation = name == "rotation" and isinstance(module, RotatedLayer)
            is_state = tensor is not None and name not in module._non_persistent_buffers_set
            if is_state and not is_rotation and not nn.parameter.is_lazy(tensor):
                yield f"{prefix}.{name}" if prefix else name, Slot(module, name)


def note_start(model: nn.Module) -> None:
    """Sample the tensors in memory, so that one which is trained and then frozen is noticed."""
    for module in model.modules():
        vars(module)[_START] = {}
    for _, slot in slots(model):
        if not slot.is_quantized:
            vars(slot.module)[_START][slot.name] = sample_of(slot.module, slot.name)


def forget_start(model: nn.Module) -> None:
    for module in model.modules():
        vars(module).pop(_START, None)


def trained_slots(model: nn.Module, offloads: dict[nn.Module, Offload]) -> dict[str, Slot]:
    """The tensors that are trainable, or have changed or appeared since rotations were added."""
    noted = {
        module for root in model.modules() if _START in vars(root) for module in root.modules()
    }

    def was_trained(slot: Slot) -> bool:
        start = vars(slot.module).get(_START, {})
        if slot.tensor.requires_grad:
            return True
        if slot.name not in start:
            return slot.module in noted and slot.is_parameter
        if (before := start[slot.name]) is None:
            return True
        return not unchanged(sample_of(slot.module, slot.name, offloads.get(slot.module)), before)

    return {
        name: slot for name, slot in slots(model) if not slot.is_quantized and was_trained(slot)
    }


def note_as_rewritten(layer: nn.Module) -> None:
    """A merge, or its reverse, has left a weight that the model's checkpoint does not have."""
    vars(layer)[_REWRITTEN] = True


def is_rewritten(layer: nn.Module) -> bool:
    return _REWRITTEN in vars(layer)


def note_as_untrained(slot: Slot) -> None:
    vars(slot.module).setdefault(_START, {})[slot.name] = sample_of(slot.module, slot.name)


def note_as_trained(slot: Slot) -> None:
    """Count a tensor that a file held among the trained ones, whatever its sample shows."""
    vars(slot.module).setdefault(_START, {})[slot.name] = None
